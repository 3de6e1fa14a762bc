"""PHOLD, the standard load for parallel simulators (Fujimoto, 1990).

A fixed population of events hops among the LPs. Each event schedules one more, after the lookahead
plus an exponential time, either at its own LP or at one drawn from all of them.
"""

import math

import pdes
from pdes.model.structs.stored_names import stored_as


@stored_as("Phold")
class Phold(pdes.LP):
    lps: int
    remote: float
    lookahead: float
    spread: float
    work: int
    residue: float  # Where the extra work goes, so that the compiler cannot drop it.
    hops: pdes.Counter
    events: int

    def start(self, ctx: pdes.Context) -> None:
        for _ in range(self.events):
            ctx.schedule(self.lookahead + ctx.random.exponential(self.spread), Phold.hop)

    @pdes.event
    def hop(self, ctx: pdes.Context) -> None:
        self.hops.add(1)
        for _ in range(self.work):
            self.residue = math.sqrt(self.residue + ctx.now)
        to = ctx.random.integers(0, self.lps) if ctx.random.random() < self.remote else ctx.id
        ctx.send(to, self.lookahead + ctx.random.exponential(self.spread), Phold.hop)


def build(
    lps: int = 1024,
    events: int = 16,
    remote: float = 0.25,
    lookahead: float = 0.1,
    mean: float = 1.0,
    work: int = 0,
) -> pdes.Model:
    """Build PHOLD. `events` is per LP at the start, and `work` is square roots per event."""
    checks = {
        "lps must be at least 1": lps >= 1,
        "events and work cannot be negative": events >= 0 and work >= 0,
        "remote is a probability, from 0 to 1": 0 <= remote <= 1,
        "mean must be above 0 and finite": 0 < mean < math.inf,
        "lookahead must lie between 0 and the mean": 0 <= lookahead <= mean,
    }
    for message, holds in checks.items():
        if not holds:
            raise pdes.InputError(f"In phold, {message}.")
    model = pdes.Model(until=100.0)
    init = {"lps": lps, "events": events, "remote": remote, "work": work}
    group = model.add("phold", Phold, count=lps, init=init)
    group.set(lookahead=lookahead, spread=mean - lookahead)
    model.connect_all(group, group, lookahead=lookahead)
    return model
