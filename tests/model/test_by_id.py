"""A model built by id is the model that arrays give, and each rank builds only its own part."""

import enum
from typing import NamedTuple

import numpy as np
import pytest
from generated import Mixer, PlainMixer, build, outcome, specification
from scripted import model_of, run_in_process

import pdes
from pdes.kernel import rank
from pdes.kernel.owners import Blocks
from pdes.model import computed
from pdes.model.topology import Topology
from pdes.runtime.fingerprint import fingerprint


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(rank, "MAX_LPS_LISTED", 0)
    monkeypatch.setattr(computed, "BLOCK", 3)


def by_id(seed, plain, **options):
    """The generated model again, with every value and link looked up by id."""
    fields = specification(seed, **options)
    size = len(fields["fuel"])
    init = {
        name: pdes.by_id(lambda ids, values=values: [values[lp] for lp in ids])
        for name, values in fields.items()
    }

    def padded(rows, filler):
        table = np.array([row + [filler] * (6 - len(row)) for row in rows])
        return pdes.by_id(lambda ids: table[ids])

    model = pdes.Model(until=40.0, warmup=0.75)
    left = model.add("left", Mixer, count=size // 2, init=init)
    right = model.add("right", PlainMixer if plain else Mixer, count=size - size // 2, init=init)
    for sources in left, right.ids[::-1]:
        targets, lookahead = padded(fields["neighbours"], -1), padded(fields["lookaheads"], np.nan)
        model.connect(sources, targets, lookahead=lookahead)
    return model


@pytest.mark.parametrize("sync", ["null-message", "window", "time-warp", "auto"])
def test_generated_models_give_the_answer_of_their_arrays(sync, request):
    options = {"zero_lookahead": sync in ("time-warp", "auto")}
    expected = [outcome(pdes.run(build(s, plain=s == 2, **options), seed=s)) for s in range(6)]
    request.getfixturevalue("as_if_large")
    for seed in range(6):
        model, partition = by_id(seed, seed == 2, **options), ("metis", "block", "pilot")[seed % 3]
        assert outcome(pdes.run(model, seed=seed)) == expected[seed]
        result = run_in_process(model, sync, 2 + 2 * seed, seed=seed, partition=partition)
        assert outcome(result) == expected[seed]
        assert any("blocks" in note for note in result.notes) == (partition == "metis")


class Idle(pdes.LP, compiled=False):
    pass


def test_the_formula_for_blocks_agrees_with_dealing_the_lps_out():
    random = np.random.default_rng(0)
    for _ in range(200):
        model, ranks = pdes.Model(), int(random.integers(1, 12))
        sizes = [1, *random.choice([0, 1, 2, 5, 11, 40], random.integers(0, 5)).tolist()]
        groups = [model.add(f"g{n}", Idle, count=size) for n, size in enumerate(sizes)]
        ids, topology = list(range(sum(sizes))), Topology(model)
        shares = [
            place * ranks // len(group) if len(group) >= ranks else lp % ranks
            for group in groups
            for place, lp in enumerate(group.ids)
        ]
        runs = [lp * ranks // len(ids) for lp in ids]
        for make, expected in (Blocks.of_groups, shares), (Blocks.of_ids, runs):
            owners = make(topology, ranks)
            assert owners.owner_of(np.array(ids)).tolist() == expected
            for number in range(ranks + 1):
                own = [lp for share in owners.ids_of(number) for lp in share]
                assert own == [lp for lp in ids if expected[lp] == number]
            for group in groups:
                assert owners.holders(group) == sorted({expected[lp] for lp in group.ids})


class Kind(enum.IntEnum):
    A = 1
    B = 2


class Spot(NamedTuple):
    x: int
    y: float


class Holder(pdes.LP, compiled=False):
    count: int
    kind: Kind
    spot: Spot
    level: pdes.Level
    items: pdes.Array[float]
    words: list
    table: pdes.Table[int]
    waits: pdes.Tally


def test_every_kind_of_field_takes_it():
    values = {
        "count": lambda ids: ids * 2,
        "kind": lambda ids: [Kind(1 + lp % 2) for lp in ids],
        "spot": lambda ids: [Spot(int(lp), lp / 2) for lp in ids],
        "level": lambda ids: ids / 4,
        "items": lambda ids: np.stack([ids, -ids], 1),
        "words": lambda ids: [["a"] * lp for lp in ids],
    }
    arrays = {name: function(np.arange(5)) for name, function in values.items()}
    functions = {name: pdes.by_id(function) for name, function in values.items()}
    expected = pdes.run(model_of(Holder, 5, init=functions, until=1.0))
    assert expected.table("lp")["words"].tolist() == arrays.pop("words")
    functions.pop("words")
    one, other = (model_of(Holder, 5, init=init, until=1.0) for init in (arrays, functions))
    assert pdes.run(one).digest == run_in_process(other, "window", 5).digest


def test_a_rank_asks_only_about_its_own_lps():
    asked = []

    def watched(ids):
        asked.append(ids.tolist())
        return (ids + 1) % 12

    model = model_of(Holder, 12, init={"count": pdes.by_id(watched)}, until=1.0)
    model.connect(model._groups["lp"], pdes.by_id(watched), lookahead=1.0)
    model.positions = pdes.by_id(lambda ids: np.stack([watched(ids), ids], 1))
    result = run_in_process(model, "window", 3, partition="metis")
    assert {frozenset(lp // 4 for lp in ids) for ids in asked} == set(
        map(frozenset, [[0], [1], [2]])
    )
    assert result._network.positions[11].tolist() == [0, 11]
    assert result._network.targets.tolist() == [*range(1, 12), 0]


def test_it_can_give_the_partition():
    engine = run_in_process(
        build(1, size=9), "window", partition=pdes.by_id(lambda i: i // 7)
    ).engine
    assert [rank["lps"] for rank in engine["by_rank"]] == [7, 2]


@pytest.mark.parametrize(
    "function",
    [
        lambda ids: np.arange(len(ids)),
        lambda ids: np.random.default_rng(0).integers(0, 10**9, len(ids)),
        lambda ids: ids - ids[0],
        lambda ids: ids[-1] - ids,
        lambda ids: ids * 100 // max(1, ids.max()),
        lambda ids: ids * 0 + len(ids),
    ],
)
def test_a_function_of_more_than_each_id_is_refused_and_fails_the_check(function):
    model = model_of(Holder, 9, init={"count": pdes.by_id(function)})
    with pytest.raises(pdes.ModelError, match=r"lp\.count .* must depend on each id alone"):
        pdes.run(model)
    assert "must depend on each id alone" in pdes.check(model).problems[0]


SCALE = 1


def test_a_variable_that_has_changed_since_is_refused(monkeypatch):
    late, kept = pdes.Model(), pdes.Model()
    for rate in 1, 2:
        late.add(f"g{rate}", Holder, init={"count": pdes.by_id(lambda ids: ids * 0 + rate)})  # noqa: B023
        kept.add(
            f"g{rate}",
            Holder,
            init={"count": pdes.by_id(lambda ids, rate=rate: ids * 0 + rate * SCALE)},
        )
    with pytest.raises(
        pdes.ModelError, match=r"g1\.count uses the variable rate, which has changed"
    ):
        pdes.run(late)
    assert [pdes.run(kept).column(f"g{rate}.count")[0] for rate in (1, 2)] == [1, 2]
    monkeypatch.setitem(globals(), "SCALE", 2)
    with pytest.raises(pdes.ModelError, match="the variable SCALE"):
        pdes.run(kept)


def test_the_check_finds_a_fault_that_a_run_does_not():
    def spaced(ids):
        return ids * np.diff(ids).max(initial=1)

    model = model_of(Holder, 9, init={"count": pdes.by_id(spaced)})
    assert pdes.run(model).table("lp")["count"].tolist() == list(range(9))
    assert not pdes.check(model)


@pytest.mark.parametrize(
    ("field", "function", "message"),
    [
        ("count", lambda ids: 3, "must give an array or a list"),
        ("count", lambda ids: np.stack([ids, ids]), "given 4 ids, and gave 2"),
        ("count", lambda ids: 1 if ids > 1 else 0, "failed on the array of ids from 0 to 3"),
        ("items", lambda ids: ids * 1.0, "takes a row for each id"),
        ("table", lambda ids: ids, "one for all LPs"),
        ("waits", lambda ids: ids, "no value that could differ"),
    ],
)
def test_wrong_values_are_explained(field, function, message):
    with pytest.raises(pdes.ModelError, match=message):
        pdes.run(model_of(Holder, 4, init={field: pdes.by_id(function)}))


@pytest.mark.parametrize(
    ("targets", "lookahead", "message"),
    [
        (lambda ids: ids + 1, 1.0, "LP 3 to LP 4: the model has 4"),
        (lambda ids: ids - 2, 1.0, "LP 0 to LP -2"),
        (lambda ids: ids / 2, 1.0, "whole numbers"),
        (lambda ids: [[0] * (1 + lp) for lp in ids], 1.0, "rows of one length"),
        (lambda ids: ids // 2, pdes.by_id(lambda ids: ids - 2.0), "at least 0"),
        (lambda ids: ids // 2, np.ones((4, 2)), "1 targets, but 2 lookaheads"),
        (lambda ids: ids // 2, [1.0, 2.0], "each of the 4 sources, not 2"),
    ],
)
def test_wrong_links_are_explained(targets, lookahead, message):
    def run():
        model = model_of(Idle, 4)
        model.connect(np.arange(4), pdes.by_id(targets), lookahead=lookahead)
        pdes.run(model)

    with pytest.raises(pdes.ModelError, match=message):
        run()


def test_a_fingerprint_follows_what_the_functions_use():
    def model(step, reach):
        built = model_of(Holder, 4, init={"count": pdes.by_id(lambda ids: ids * step)})
        built.connect([0, 1], pdes.by_id(lambda ids: ids + reach), lookahead=1.0)
        return built

    prints = [fingerprint(model(*each)) for each in ((1, 1), (1, 1), (2, 1), (1, 2))]
    assert len(set(prints)) == 3
    assert prints[0] == prints[1]


@pytest.mark.parametrize(
    "look_up",
    [
        lambda values: values.take,
        lambda values: values.__getitem__,
        lambda values: np.vectorize(lambda lp: values[lp]),
        lambda values: np.vectorize(values.tolist().__getitem__),
    ],
)
def test_a_fingerprint_follows_the_data_behind_a_librarys_callable(look_up):
    def as_value(values):
        return model_of(Holder, 4, init={"count": pdes.by_id(look_up(np.array(values)))})

    def as_targets(values):
        model = model_of(Holder, 4)
        model.connect(np.arange(4), pdes.by_id(look_up(np.array(values))), lookahead=1.0)
        return model

    for model in as_value, as_targets:
        same, again, other = (fingerprint(model([1, 2, 3, last])) for last in (0, 0, 1))
        assert same == again != other
