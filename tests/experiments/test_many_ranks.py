from experiments.many_ranks import measure


def test_a_ranks_memory_and_control_bytes_do_not_grow_with_the_ranks():
    measure(2, 1024)
    few, many = measure(16, 1024), measure(128, 1024)
    assert many.memory < 1.2 * few.memory
    assert many.control <= 1.5 * few.control
