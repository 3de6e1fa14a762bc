from dataclasses import dataclass

import pandas as pd
import pytest
from scipy import special, stats
from scripted import model_of, run_in_process

import pdes
from pdes.model.structs.object_hash import object_hash
from pdes.models import phold
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation


@dataclass
class Parcel:
    route: list
    tags: set


class Depot(pdes.LP, compiled=False):
    name: str
    waiting: pdes.Queue[Parcel]
    by_name: pdes.Map[str, int]
    ranked: pdes.PriorityQueue[str]
    huge: int = 1
    timer: pdes.Timer
    weight: pdes.Tally

    def start(self, ctx):
        ctx.schedule(0.0, Depot.receive, Parcel([], {"new"}), "start")

    @pdes.event
    def receive(self, ctx, parcel: Parcel, sender: str):
        parcel.route.append(self.name)
        parcel.tags.add(sender)
        self.waiting.append(parcel)
        self.by_name[sender] = self.by_name.get(sender, 0) + 1
        self.ranked.push(ctx.random.random(), sender)
        self.huge *= 3**20
        self.weight.add(special.erfinv(ctx.random.random()))
        if ctx.pending(self.timer):
            self.timer = ctx.reschedule(self.timer, 0.5)
        else:
            self.timer = ctx.schedule(0.5, Depot.tidy, {"for": self.name})
        ctx.send(
            ctx.random.integers(0, 4),
            0.1 + ctx.random.exponential(0.3),
            Depot.receive,
            parcel,
            self.name,
        )
        parcel.route.append("changed after sending")

    @pdes.event
    def tidy(self, ctx, note):
        ctx.log(f"{note['for']}: {self.ranked.pop()} {self.waiting.popleft().route[-2:]}")


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp"])
def test_objects_in_state_and_arguments_keep_the_invariant(sync):
    model = model_of(Depot, 4, lookahead=0.1, until=20.0, init={"name": list("abcd")})
    expected, result = pdes.run(model), run_in_process(model, sync, 3)
    assert (result.digest, result.metrics, result.logs) == (
        expected.digest,
        expected.metrics,
        expected.logs,
    )
    assert (result.engine["rolled_back"] > 0) == (sync == "time-warp")
    table = result.table("lp")
    assert table["name"].tolist() == list("abcd")
    assert table["huge"].tolist() == [3 ** (20 * int(count)) for count in table["weight.count"]]
    assert all(parcel.route.count("changed after sending") == 1 for parcel in table["waiting"][0])


class PlainPhold(phold.Phold, compiled=False):
    pass


def test_the_flag_alone_does_not_change_the_digest():
    compiled = pdes.run(phold.build(lps=16), until=5.0)
    init = {"lps": 16, "events": 16, "remote": 0.25, "lookahead": 0.1, "spread": 0.9}
    plain = model_of(PlainPhold, 16, lookahead=0.1, init=init)
    assert pdes.run(plain, until=5.0).digest == compiled.digest


class Careless(pdes.LP, compiled=False):
    value: float

    def start(self, ctx):
        self.value = stats.norm.rvs()


def test_a_scipy_draw_from_the_global_generator_is_refused():
    with pytest.raises(pdes.RunError, match="NumPy's global generator"):
        pdes.run(model_of(Careless))


def test_an_objects_hash_is_of_its_value():
    shared, chain = [1.0], None
    assert object_hash([shared, shared]) == object_hash([[1.0], [1.0]]) != object_hash([[1], [1]])
    assert object_hash({8, 0}) == object_hash({0, 8})
    assert object_hash(Parcel([1], set())) != object_hash(Parcel([2], set()))
    for _ in range(5000):
        chain = Parcel([chain], set())
    shared.append(shared)
    assert object_hash(chain) != object_hash(shared)


@dataclass(frozen=True)
class Kind:
    name: str


IDLE, KINDS = Parcel([], set()), (Kind("a"), Kind("b"))


class Sentinel(pdes.LP, compiled=False):
    state: object
    kinds: list
    idle: pdes.Counter

    @pdes.event(every=1.0)
    def tick(self, ctx):
        self.idle.add(self.state is IDLE)
        self.state = IDLE
        self.kinds += [KINDS[0], Kind("a")]


def test_a_modules_objects_are_still_themselves_after_a_rollback():
    model = model_of(Sentinel, until=10.5)
    result = drive(model, Simulation.finish, sync="time-warp", rollback_check=True)
    assert (result.metrics["lp.idle"], result.digest) == (9, pdes.run(model).digest)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ("def start(self, ctx): yield 1", "cannot yield"),
        ("async def start(self, ctx): pass", "cannot yield or be async"),
        ("def start(self): pass", r"must take \(self, ctx\)"),
        ("seen = []", "Make it an annotated field"),
        ("wait = pdes.Tally()", "Make it an annotated field"),
        ("seen = functools.cached_property(lambda self: [])", "Make it an annotated field"),
        ("seen: list = dataclasses.field(default_factory=list)", "needs no dataclasses.field"),
        ("timers: pdes.Map[pdes.Timer, int]", "a Timer in its keys"),
        ("me: object\n def start(self, ctx): self.me = self.start", "Keep an id or a name"),
        ("it: object\n def start(self, ctx): self.it = (x for x in ())", "must be picklable"),
    ],
)
def test_state_that_could_not_be_rolled_back_is_refused(members, message):
    scope = {"__name__": __name__}
    exec(
        f"import dataclasses, functools, pdes\nclass A(pdes.LP, compiled=False):\n {members}", scope
    )
    with pytest.raises(pdes.ModelError, match=message):
        pdes.run(model_of(scope["A"]))


class Listed(pdes.LP, compiled=False):
    rate: float
    neighbours: list[int]


def test_initial_values_for_each_lp_are_read_as_for_a_compiled_class():
    init = {"rate": pd.Series([1.0, 2.0], index=[1, 0]), "neighbours": [(1, 2), (3, 4)]}
    table = pdes.run(model_of(Listed, 2, init=init)).table("lp")
    assert table[["rate", "neighbours"]].to_numpy().tolist() == [[1.0, (1, 2)], [2.0, (3, 4)]]
    with pytest.raises(pdes.ModelError, match="not a dict"):
        model_of(Listed, 2, init={"rate": {0: 5.0, 1: 6.0}})
