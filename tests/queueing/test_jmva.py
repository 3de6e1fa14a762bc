"""JMVA's files, against the product form summed state by state."""

import json
import math
import random
import subprocess
import sys
from itertools import product

import pytest
from queueing.support import assert_agrees, replicated

import pdes

OPEN_JOBS = 70  # at a station, beyond which the probability is negligible


def text_of(classes, stations, rest=""):
    """A class is a population or a rate. A station is its servers, times and visits."""

    def by_class(tag, values):
        rows = (
            f'<{tag} customerclass="{c}">{v}</{tag}>' for c, v in zip(classes, values, strict=True)
        )
        return f"<{tag}s>{''.join(rows)}</{tag}s>"

    text = "<model><parameters><classes>"
    for name, amount in classes.items():
        kind, key = ("closed", "population") if isinstance(amount, int) else ("open", "rate")
        text += f'<{kind}class name="{name}" {key}="{amount}"/>\n'
    text += "</classes><stations>"
    for index, (servers, times, visits) in enumerate(stations):
        tag, more = "listation", f' servers="{servers}"'
        if servers == math.inf:
            tag, more = "delaystation", ""
        elif isinstance(servers, list):
            tag, more = "ldstation", ""
            times = [";".join(str(time / speed) for speed in servers) for time in times]
        inside = by_class("servicetime", times) + by_class("visit", visits)
        text += f'<{tag} name="s{index}"{more}>{inside}</{tag}>\n'
    return f"{text}</stations></parameters>{rest}</model>"


def sums_at(station, closed, load):
    """Return the weight of some closed jobs at a station, and that times the open jobs there."""
    servers, times, visits = station
    weight, jobs = 1.0, 0

    def rate(n):
        return servers[min(n, len(servers)) - 1] if isinstance(servers, list) else min(n, servers)

    for index, count in enumerate(closed):
        for n in range(1, count + 1):
            jobs += 1
            weight *= jobs / n * times[index] * visits[index] / rate(jobs)
    weights = [weight]
    for n in range(1, OPEN_JOBS):
        weights.append(weights[-1] * (jobs + n) / n * load / rate(jobs + n))
    return sum(weights), sum(n * each for n, each in enumerate(weights))


def by_enumeration(populations, rate, stations):
    """Return the normalising constant, and the mean jobs of each class at each station."""
    ways = [
        [way for way in product(range(count + 1), repeat=len(stations)) if sum(way) == count]
        for count in populations
    ]
    total, means = 0.0, dict.fromkeys(product(range(len(stations)), range(3)), 0.0)
    for state in product(*ways):
        local = list(zip(*state, strict=True))
        sums = [
            sums_at(s, n, rate * s[1][2] * s[2][2]) for s, n in zip(stations, local, strict=True)
        ]
        total += (weight := math.prod(own for own, _ in sums))
        for at, (own, with_open) in enumerate(sums):
            for index, jobs in enumerate((*local[at], with_open / own if own else 0)):
                means[at, index] += weight * jobs
    return total, {key: value / total for key, value in means.items()}


def generated(seed):
    draw = random.Random(seed)
    stations = [
        (
            draw.choice([1, 1, 2, 3, math.inf]),
            [draw.choice([0.2, 0.5, 1.0]) for _ in range(3)],
            [draw.choice([0.5, 1, 2] + [0] * bool(index)) for _ in range(3)],
        )
        for index in range(3)
    ]
    if seed % 4 == 0:  # a load-dependent station, which only closed classes visit
        stations[2] = [1.0, 1.5, 0.8], stations[2][1], [1, 2, 0]
    return {
        "A": draw.randint(1, 3),
        "B": draw.randint(1, 2),
        "O": draw.choice([0.05, 0.15]),
    }, stations


@pytest.mark.parametrize("seed", range(40))
def test_generated_mixed_networks(tmp_path, seed):
    classes, stations = generated(seed)
    (tmp_path / "m.jmva").write_text(text_of(classes, stations))
    exact = pdes.solve(pdes.load(tmp_path / "m.jmva"))
    a, b, rate = classes.values()
    constant, means = by_enumeration((a, b), rate, stations)
    fewer = [by_enumeration(less, rate, stations)[0] for less in ((a - 1, b), (a, b - 1))]
    rates = [each / constant * stations[0][2][index] for index, each in enumerate(fewer)] + [rate]
    for (at, index), jobs in means.items():
        name = list(classes)[index]
        assert exact.get(f"s{at}.in_station[{name}]", 0) == pytest.approx(jobs)
        assert exact.get(f"s{at}.residence[{name}]", 0) == pytest.approx(jobs / rates[index])
        assert exact[f"system.throughput[{name}]"] == pytest.approx(rates[index])


def test_it_also_runs(tmp_path):
    (tmp_path / "m.jmva").write_text(text_of(*generated(1)))
    model = pdes.load(tmp_path / "m.jmva", **{"run.until": 10_000, "run.warmup": 100})
    assert_agrees(replicated(model), {k: v for k, v in model.exact.items() if "system" in k})


DELAYS = (
    {"A": 2, "B": 2, "O": 0.5},
    [(math.inf, [1, 1, 1], [1, 1, 1]), (math.inf, [2, 2, 2], [2, 1, 1])],
)


@pytest.mark.parametrize(
    ("what_if", "metric", "expected"),
    [
        ('type="Arrival Rates" className="O" values="1;2"', "s1.in_station[O]", [2, 4]),
        ('type="Arrival Rates" values="1;2"', "s1.in_station[O]", [1, 2]),
        ('type="Customer Numbers" className="B" values="3;6"', "s1.in_station[B]", [2, 4]),
        ('type="Customer Numbers" values="1.5;3"', "s1.in_station[B]", [2, 4]),
        ('type="Population Mix" className="A" values="0.25;0.75"', "s1.in_station[B]", [2, 2 / 3]),
        (
            'type="Service Demands" stationName="s1" className="A" values="3;5"',
            "system.response[A]",
            [4, 6],
        ),
        ('type="Service Demands" stationName="s1" values="1;2"', "system.response[A]", [5, 9]),
    ],
)
def test_what_if(tmp_path, what_if, metric, expected):
    (tmp_path / "m.jmva").write_text(text_of(*DELAYS, f"<whatIf {what_if}/>"))
    source = pdes.loading.sources.load(tmp_path / "m.jmva")
    assert [source(**step).exact[metric] for step in source.design] == pytest.approx(expected)


def test_the_command_solves_each_step(tmp_path):
    what_if = '<whatIf type="Arrival Rates" className="O" values="1;2"/>'
    (tmp_path / "m.jmva").write_text(text_of(*DELAYS, what_if))
    command = [sys.executable, "-m", "pdes", "solve", tmp_path / "m.jmva"]
    found = json.loads(subprocess.run([*command, "--json"], capture_output=True, check=True).stdout)
    assert found["metrics"]["system.throughput[O]"] == 0.5
    assert [step["metrics"]["system.throughput[O]"] for step in found["what_if"]] == [1, 2]
    assert b"what-if analysis" in subprocess.run(command, capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('population="2"', 'population="2.5"', "line 1: A: 2.5 is not a whole number"),
        ('rate="0.5"', 'rate="-1"', "O: -1 is not a finite number"),
        ('rate="0.5"', 'rate="0.5" priority="1"', "differ in priority is not supported"),
        ('customerclass="B"', 'customerclass="A"', "needs one value for each class"),
        ("</stations>", "</stations><blockingRegion/>", "<blockingRegion> is not supported"),
        ("model>", "archive>", "not a JMVA model"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    (tmp_path / "m.jmva").write_text(text_of(*DELAYS).replace(old, new))
    with pytest.raises(pdes.InputError, match=message):
        pdes.load(tmp_path / "m.jmva")
