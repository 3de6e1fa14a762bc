import math

import pytest

import pdes


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("ssq2", {"close": -1}, "close must be at least 0"),
        ("ssq3", {"mean_gap": 0}, "mean_gap must be finite and above 0"),
        ("ssq3", {"service_low": 3}, r"service_low \(3\) is above service_high"),
        ("ssq3", {"book_seed": 2**31 - 1}, "book_seed must be from 0 to 2,147,483,646"),
        ("msq", {"servers": 0}, "servers must be from 1"),
        ("msq", {"close": math.nan}, "close must be at least 0"),
        ("sis3", {"s": 90}, r"s \(90\) is above S \(80\)"),
        ("sis4", {"size_p": 1}, "size_p must be"),
        ("sis4", {"lag_high": 2}, "an order arrives by the next review"),
        ("ttr", {"reply_low": 0}, "reply_low must be"),
        ("ttr", {"think_low": -1}, "think_low must be finite and at least 0"),
        ("law-mm1", {"stream": 101}, "stream must be from 0 to 100"),
        ("law-mm1", {"delays": 0}, "delays must be"),
        ("law-mm1", {"end_time": -1}, "end_time must be"),
        ("law-mm1", {"hand": True, "stream": 2}, "draws nothing"),
        ("law-mm1", {"hand_gaps": [1, 2]}, "only with hand=true"),
        ("law-inventory", {"s": 20}, "set both"),
        ("law-inventory", {"s": [20, 20], "S": [60, 60]}, "different policies"),
        ("law-inventory", {"size_cdf": [0.2, 0.3, 0.5]}, "must end with 1"),
        ("law-inventory", {"size_cdf": [0.5, 0.3, 1]}, r"size_cdf\[0\] \(0.5\) is above"),
        ("inventory", {"size_weights": []}, "sum of size_weights"),
        ("inventory", {"item_cost": -1}, "item_cost must be"),
        ("bank", {"arrivals": [5, 1]}, r"arrivals\[0\] \(5\) is above arrivals\[1\]"),
        ("bank", {"services": [1, 2]}, "4 customers need service, but services has 2"),
        ("bank", {"stop_at_start": 5}, "stop_at_start must be from 0 to 4"),
        ("timesharing", {"users": 0}, "users must be"),
        ("tandem", {"stages": 0}, "stages must be"),
    ],
)
def test_a_bad_parameter_is_named(name, settings, message):
    with pytest.raises(pdes.InputError, match=message):
        pdes.load(name, **settings)
