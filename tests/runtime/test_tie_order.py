"""`check` names simultaneous events whose order changes the run, and no others."""

import pytest

import pdes


class Store(pdes.LP, compiled=False):
    stock: int
    lost: pdes.Counter

    def start(self, ctx):
        ctx.schedule(3.0, Store.sell)

    @pdes.event
    def sell(self, ctx):
        self.lost.add(self.stock == 0)

    @pdes.event
    def receive(self, ctx):
        self.stock += 1


class Depot(pdes.LP, compiled=False):
    store: int
    priority: int

    def start(self, ctx):
        ctx.send(self.store, 3.0, Store.receive, priority=self.priority)


def build(order, stock, priority):
    model = pdes.Model(until=10)
    groups = {cls: model.add(cls.__name__.lower(), cls) for cls in order}
    groups[Depot].set(store=groups[Store].ids, priority=priority)
    groups[Store].set(stock=stock)
    model.connect(groups[Depot], groups[Store], lookahead=3.0)
    return model


@pytest.mark.parametrize(("stock", "priority"), [(0, 0), (1, 0), (0, 1), (0, -1)])
def test_a_tie_is_named_exactly_when_the_order_of_adding_changes_the_answer(stock, priority):
    models = [build(order, stock, priority) for order in [(Depot, Store), (Store, Depot)]]
    matters = len({pdes.run(model).metrics["store.lost"] for model in models}) > 1
    assert matters == ((stock, priority) == (0, 0))
    for model in models:
        found = pdes.check(model)
        assert found
        assert len(found.ties) == matters
        for tie in found.ties:
            assert all(word in tie for word in ("time 3,", "store", "sell()", "receive()"))
