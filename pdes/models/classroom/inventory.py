"""An (s, S) inventory: at each review, if the level is below s, order enough to bring it to S.

Demand that cannot be met waits as a backlog. Time is in months, with a review at the start of
each. Gaps, sizes and lags have a stream each, so two policies run with one seed meet the same
customers, and the difference in their costs is measured far more sharply than either cost.
"""

from collections.abc import Sequence

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks


@stored_as("Store")
class Store(pdes.LP):
    s: int
    S: int
    level: int  # negative for a backlog
    mean_gap: float
    size_weights: pdes.Table[float]  # of a demand for 1, 2, 3, ... items
    lag_low: float
    lag_high: float
    setup_cost: float
    item_cost: float
    holding_cost: float  # of an item for a month
    shortage_cost: float
    gaps: pdes.Stream
    sizes: pdes.Stream
    lags: pdes.Stream

    ordering: pdes.Counter = pdes.Counter(rate=True)
    holding: pdes.Level
    shortage: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        self.change_level(0)
        ctx.schedule(self.gaps.exponential(self.mean_gap), Store.sell)
        self.review(ctx)  # the periodic ones begin at 1

    @pdes.event
    def sell(self, ctx: pdes.Context) -> None:
        items = 1 + self.sizes.categorical(self.size_weights)
        self.change_level(-items)
        ctx.schedule(self.gaps.exponential(self.mean_gap), Store.sell)

    @pdes.event(every=1.0)
    def review(self, ctx: pdes.Context) -> None:
        if self.level < self.s:
            items = self.S - self.level
            self.ordering.add(self.setup_cost + self.item_cost * items)
            lag = self.lags.uniform(self.lag_low, self.lag_high)
            ctx.schedule(lag, Store.deliver, items, priority=1)  # before a review at the same time

    @pdes.event
    def deliver(self, ctx: pdes.Context, items: int) -> None:
        self.change_level(items)

    def change_level(self, items: int) -> None:
        self.level += items
        self.holding.set(self.holding_cost * max(self.level, 0))
        self.shortage.set(self.shortage_cost * max(-self.level, 0))


@stored_as("report")
def report(result: pdes.Result) -> dict[str, float | None]:
    costs = (result.metrics[f"store.{part}"] for part in ("ordering", "holding", "shortage"))
    return {"store.total": sum(cost or 0.0 for cost in costs)}


def build(
    *,
    s: int = 20,
    S: int = 60,
    initial_level: int = 60,
    months: int = 120,
    mean_gap: float = 0.1,
    size_weights: Sequence[float] = (0.167, 0.333, 0.333, 0.167),
    lag_low: float = 0.5,
    lag_high: float = 1.0,
    setup_cost: float = 32.0,
    item_cost: float = 3.0,
    holding_cost: float = 1.0,
    shortage_cost: float = 5.0,
) -> pdes.Model:
    costs = {
        "setup_cost": setup_cost,
        "item_cost": item_cost,
        "holding_cost": holding_cost,
        "shortage_cost": shortage_cost,
    }
    parameter_checks.not_negative(**costs, **parameter_checks.each("size_weights", size_weights))
    parameter_checks.positive(
        months=months, mean_gap=mean_gap, **{"sum of size_weights": sum(size_weights)}
    )
    parameter_checks.policy(s, S, lag_low, lag_high)

    model = pdes.Model(until=months, report=report)
    store = model.add("store", Store, init=costs)
    store.set(s=s, S=S, level=initial_level, lag_low=lag_low, lag_high=lag_high)
    store.set(mean_gap=mean_gap, size_weights=size_weights)
    return model
