"""Law's inv: (s, S) policies compared by their cost per month.

The book runs its policies one after another and never reseeds, so each one's figures depend on
those before it. Here each policy is a store, which on closing hands the generator's state to the
next. `classroom/inventory.py` is the same system without that.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LawStream, warn_if_reseeded

DELIVERY, DEMAND = 2, 1  # priorities; a closing or a review comes after both


@stored_as("Store")
class Store(pdes.LP):
    s: int
    S: int
    level: int  # negative for a backlog
    opens: int
    closes: int
    is_last: bool
    mean_gap: float
    size_cdf: pdes.Table[float]
    lag_low: float
    lag_high: float
    numbers: LawStream
    next_demand: pdes.Timer
    delivery: pdes.Timer

    _orders: pdes.Counter
    _items: pdes.Counter
    _on_hand: pdes.Level
    _backlog: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        if self.opens == 0:
            ctx.schedule(0.0, Store.open, self.numbers.state)

    @pdes.event
    def open(self, ctx: pdes.Context, generator_state: int) -> None:
        self.numbers.state = generator_state
        self.set_level(self.level)
        self.expect_demand(ctx)
        self.review(ctx)

    @pdes.event
    def sell(self, ctx: pdes.Context) -> None:
        u, items = self.numbers.random(), 1
        while u >= self.size_cdf[items - 1]:
            items += 1
        self.set_level(self.level - items)
        self.expect_demand(ctx)

    @pdes.event
    def review(self, ctx: pdes.Context) -> None:
        if self.level < self.s:
            self._orders.add()
            self._items.add(self.S - self.level)
            lag = self.lag(ctx)
            self.delivery = ctx.schedule(lag, Store.deliver, self.S - self.level, priority=DELIVERY)
        if ctx.now + 1 < self.closes:
            ctx.schedule(1.0, Store.review)
        else:
            ctx.schedule(1.0, Store.close)

    @pdes.event
    def deliver(self, ctx: pdes.Context, items: int) -> None:
        self.set_level(self.level + items)

    @pdes.event
    def close(self, ctx: pdes.Context) -> None:
        ctx.cancel(self.next_demand)
        ctx.cancel(self.delivery)
        self.set_level(0)
        if not self.is_last:
            ctx.send(ctx.id + 1, 0.0, Store.open, self.numbers.state)

    def expect_demand(self, ctx: pdes.Context) -> None:
        gap = self.numbers.exponential(self.mean_gap)
        self.next_demand = ctx.schedule(gap, Store.sell, priority=DEMAND)

    def lag(self, ctx: pdes.Context) -> float:
        if self.numbers.state == 0:
            # Away from the book, lags get a stream apart, so that policies meet the same demands.
            return ctx.random.uniform(self.lag_low, self.lag_high)
        return self.numbers.uniform(self.lag_low, self.lag_high)

    def set_level(self, level: int) -> None:
        self.level = level
        self._on_hand.set(max(level, 0))
        self._backlog.set(max(-level, 0))


@stored_as("report")
def report(result: pdes.Result, prices: dict[str, float], stream: int) -> dict[str, float | None]:
    """Give each store's costs, per month of its own opening. Among several, it is named [s,S]."""
    warn_if_reseeded(result, stream=stream)
    s, S, opens, closes, orders, items, on_hand, backlog = (
        result.column(f"store.{field}")
        for field in ("s", "S", "opens", "closes", "_orders", "_items", "_on_hand", "_backlog")
    )
    months = np.minimum(closes, result.end) - np.maximum(opens, result.warmup)
    span = result.end - result.warmup  # a Level's column is its mean over the whole run
    costs = {
        "ordering": prices["setup_cost"] * orders + prices["item_cost"] * items,
        "holding": prices["holding_cost"] * on_hand * span,
        "shortage": prices["shortage_cost"] * backlog * span,
    }
    figures: dict[str, float | None] = {}
    for n, seen in enumerate(months):
        label = f"[{s[n]},{S[n]}]" if len(months) > 1 else ""
        parts = {name: float(cost[n]) for name, cost in costs.items()}
        for name, cost in {"total": sum(parts.values()), **parts}.items():
            figures[f"store.{name}{label}"] = cost / float(seen) if seen > 0 else None
    return figures


def build(
    *,
    s: int | Sequence[int] = (20, 20, 20, 20, 40, 40, 40, 60, 60),
    S: int | Sequence[int] = (40, 60, 80, 100, 60, 80, 100, 80, 100),
    initial_level: int = 60,
    months: int = 120,
    mean_gap: float = 0.1,
    size_cdf: Sequence[float] = (0.167, 0.5, 0.833, 1.0),
    lag_low: float = 0.5,
    lag_high: float = 1.0,
    setup_cost: float = 32.0,
    item_cost: float = 3.0,
    holding_cost: float = 1.0,
    shortage_cost: float = 5.0,
    stream: int = 1,
) -> pdes.Model:
    """Run the policies (s[0], S[0]), (s[1], S[1]), ... in turn, for `months` each."""
    lows, highs = np.atleast_1d(s), np.atleast_1d(S)
    policies = len(lows)
    if not 0 < policies == len(highs) == len(set(zip(lows, highs, strict=False))):
        raise pdes.InputError(
            f"s and S pair up into different policies, so set both, to as many values: {s} and "
            f"{S} do not."
        )
    for low, high in zip(lows, highs, strict=True):
        parameter_checks.policy(low, high, lag_low, lag_high)
    parameter_checks.positive(months=months, mean_gap=mean_gap)
    parameter_checks.rising(**parameter_checks.each("size_cdf", size_cdf))
    if list(size_cdf[-1:]) != [1]:
        raise pdes.InputError("size_cdf holds cumulative probabilities, so it must end with 1.")
    prices = {
        "setup_cost": setup_cost,
        "item_cost": item_cost,
        "holding_cost": holding_cost,
        "shortage_cost": shortage_cost,
    }
    parameter_checks.not_negative(**prices)

    model = pdes.Model(report=partial(report, prices=prices, stream=stream))
    stores = model.add(
        "store", Store, count=policies, init={"numbers.state": LawStream.start(stream)}
    )
    turn = np.arange(policies)
    stores.set(opens=turn * months, closes=(turn + 1) * months, is_last=turn == policies - 1)
    stores.set(s=lows, S=highs, level=initial_level, lag_low=lag_low, lag_high=lag_high)
    stores.set(mean_gap=mean_gap, size_cdf=size_cdf)
    model.connect(stores.ids[:-1], stores.ids[1:], lookahead=0.0)
    return model
