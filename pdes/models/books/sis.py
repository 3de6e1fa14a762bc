"""Leemis and Park's sis3 and sis4: (s, S) inventory, reviewed once a unit of time, with a lag.

In sis3 each demand is for one unit, and in sis4 for a geometric number.
"""

from functools import partial

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LeemisParkStream, warn_if_reseeded


@stored_as("Store")
class Store(pdes.LP):
    s: int
    S: int
    level: int  # negative for a backlog
    horizon: int
    mean_gap: float
    size_p: float  # of the geometric size of a demand; 0 for single units
    lag_low: float
    lag_high: float
    gaps: LeemisParkStream
    lags: LeemisParkStream
    sizes: LeemisParkStream

    demand: pdes.Counter = pdes.Counter(rate=True)
    order: pdes.Counter = pdes.Counter(rate=True)
    setup: pdes.Counter = pdes.Counter(rate=True)
    lag: pdes.Tally
    holding: pdes.Level
    shortage: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        self.change_level(self.S)
        ctx.schedule(self.gaps.exponential(self.mean_gap), Store.sell, priority=1)

    @pdes.event
    def sell(self, ctx: pdes.Context) -> None:
        units = self.sizes.geometric(self.size_p) if self.size_p > 0 else 1
        self.demand.add(units)
        self.change_level(-units)
        ctx.schedule(self.gaps.exponential(self.mean_gap), Store.sell, priority=1)

    @pdes.event(every=1.0)
    def review(self, ctx: pdes.Context) -> None:
        if self.level < self.s:
            lag = self.lags.uniform(self.lag_low, self.lag_high)
            self.count_order(lag)
            ctx.schedule(lag, Store.deliver, self.S - self.level, priority=-1)
        if ctx.now >= self.horizon:
            # The book ends by topping up to S, even if it has just ordered those very units.
            if self.level < self.S:
                self.count_order(0.0)
            ctx.stop()

    @pdes.event
    def deliver(self, ctx: pdes.Context, units: int) -> None:
        self.change_level(units)

    def count_order(self, lag: float) -> None:
        self.setup.add()
        self.order.add(self.S - self.level)
        self.lag.add(lag)

    def change_level(self, units: int) -> None:
        self.level += units
        self.holding.set(max(self.level, 0))
        self.shortage.set(max(-self.level, 0))


def sis3(
    *,
    s: int = 20,
    S: int = 80,
    horizon: int = 100,
    demand_rate: float = 30.0,
    size_p: float = 0.0,
    lag_low: float = 0.0,
    lag_high: float = 1.0,
    book_seed: int = 123456789,
) -> pdes.Model:
    parameter_checks.policy(s, S, lag_low, lag_high)
    parameter_checks.positive(horizon=horizon, demand_rate=demand_rate)
    parameter_checks.within(0, 0.999999, size_p=size_p)
    model = pdes.Model(stoppable=True, report=partial(warn_if_reseeded, book_seed=book_seed))
    values = {
        "s": s,
        "S": S,
        "horizon": horizon,
        "mean_gap": 1.0 / demand_rate,
        "size_p": size_p,
        "lag_low": lag_low,
        "lag_high": lag_high,
        "gaps.state": LeemisParkStream.start(book_seed, stream=0),
        "lags.state": LeemisParkStream.start(book_seed, stream=1),
        "sizes.state": LeemisParkStream.start(book_seed, stream=2),
    }
    model.add("store", Store, init=values)
    return model


sis4 = partial(sis3, demand_rate=120.0, size_p=0.2)
