import heapq
from functools import partial

import pytest

from experiments.event_lists.__main__ import STRUCTURES, compare
from experiments.event_lists.structures import CLASSIC, compiled
from experiments.event_lists.workloads import TAPE, TAPES, ClassicTrial, make_workload


def checksum_by_heapq(work, holds):
    pending = sorted((time, user, user) for user, time in enumerate(work.first_times))
    places, checksum = work.places.tolist(), 0
    for order in range(len(pending), len(pending) + holds):
        now, _, user = heapq.heappop(pending)
        places[user] = (places[user] + 1) % TAPE
        heapq.heappush(pending, (now + work.tape[places[user]], order, user))
        checksum = (checksum * 31 + user) % 2**40
    return checksum


@pytest.mark.parametrize("users", [1, 10, 700])
@pytest.mark.parametrize("workload", TAPES)
@pytest.mark.slow
def test_every_structure_pops_in_order(workload, users):
    work = make_workload(workload, users)
    checksums = {}
    for name, begin in STRUCTURES.items():
        trial = begin(work)
        trial.fill(users)
        trial.hold(5000)
        checksums[name] = trial.checksum
    assert checksums == dict.fromkeys(STRUCTURES, checksum_by_heapq(work, 5000))


def test_the_study_notices_a_structure_that_breaks_ties_wrongly():
    heap = CLASSIC["heap"]
    push = heap.push
    backwards = compiled(lambda store, event, time, order: push(store, event, time, -order))
    rivals = {
        "heap": STRUCTURES["heap"],
        "stack": partial(ClassicTrial, heap._replace(push=backwards)),
    }
    with pytest.raises(SystemExit, match="The stack popped another sequence"):
        compare(rivals, make_workload("all tied", 10), seconds=60)
