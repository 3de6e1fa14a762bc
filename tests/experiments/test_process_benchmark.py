import pytest

from experiments.benchmark import processes, rivals
from experiments.benchmark.contest import Sample
from experiments.benchmark.peers import with_simpy


@pytest.mark.slow
def test_both_machine_shops_make_the_parts_of_theory_and_other_work_is_caught():
    shop, until = processes.SHOP, 30_000
    done = with_simpy.machine_shop(shop, until)
    for sample in Sample(done.work, done.seconds), processes.our_shop(shop, until):
        processes.require_shop("it", sample, shop, until)
        with pytest.raises(SystemExit, match="Not the same work"):
            processes.require_shop("it", sample, shop._replace(repair=45), until)


@pytest.mark.slow
@pytest.mark.parametrize("with_a_store", [False, True])
def test_both_forms_of_the_queue_are_the_peers_queue(with_a_store):
    sample, queues = processes.our_mm1(1e6, with_a_store), processes.MM1.queues
    rivals.require_queues("it", sample, queues, 1e6)
    with pytest.raises(SystemExit, match="response"):
        rivals.require_queues("it", sample, queues._replace(mean_service=0.88), 1e6)
