"""What is shared by the models that have a twin in SimPy.

A pair reads its times from one table of random numbers, so the two must agree event by event. No
two timeouts fall together, since the order within an instant is where pdes and SimPy differ.
"""

from typing import NamedTuple

import numpy as np
import pytest

import pdes

MODES = ["plain", "interpreted", pytest.param("compiled", marks=pytest.mark.slow)]


class Step(NamedTuple):
    what: int
    who: int
    amount: float


class Diary(list):
    """The rows that `ctx.record(Step(...))` would give, for SimPy's side."""

    def __init__(self, env):
        self.env = env

    def record(self, lp, what, who, amount=0.0):
        self.append((self.env.now, lp, what, who, amount))


def in_mode(cls, mode):
    if mode != "plain":
        return cls

    class Plain(cls, compiled=False):
        pass

    return Plain


def run(model, mode, **options):
    return pdes.run(model, compile=mode != "interpreted", **options)


def exponentials(seed, *shape):
    return np.random.default_rng(seed).exponential(size=shape)


def assert_same_steps(result, diary, kinds):
    """Also check that each kind of step took place, so that no branch agrees by never running."""
    rows = result.records(Step)[["time", "lp", *Step._fields]].itertuples(index=False, name=None)
    assert sorted(rows) == sorted(diary)
    counts = np.bincount([row[2] for row in diary], minlength=kinds)
    assert counts.min() >= 10, counts
