"""Slips in building a model are refused where they are made."""

import enum

import pytest
from scripted import model_of

import pdes


class Plain(pdes.LP, compiled=False):
    mean: float
    waits: pdes.Array[pdes.Tally]


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda model: setattr(model, "untill", 3), "Did you mean 'until'"),
        (lambda model: setattr(model, "seed", 3), "no setting 'seed'"),
        (lambda model: setattr(model.add("a", Plain), "mean", 3), r"group\.set\(mean="),
        (lambda model: model.add("a", Plain, init=[3]), "dict of values"),
        (lambda _: pdes.Model(report={"cost": 3}), "function of the result"),
        (lambda _: pdes.Array([1, 2]), "takes a length"),
        (lambda _: pdes.Array(-1), "takes a length"),
        (lambda _: pdes.Array(3, labels=["a"]), "label for each"),
        (lambda _: pdes.Array(labels=["a", "a"]), "label for each"),
        (lambda _: pdes.Array(labels="ab"), "label for each"),
        (lambda _: pdes.Queue([1, 2]), "takes no contents"),
        (lambda _: pdes.Tally(quantiles=0.95), "are a list"),
        (lambda _: pdes.Tally(quantiles=["0.95"]), "between 0 and 1"),
        (lambda _: pdes.Counter(name=3), "name is text"),
    ],
)
def test_a_slip_is_refused(slip, cause):
    with pytest.raises(pdes.ModelError, match=cause):
        slip(pdes.Model())


def test_one_note_is_not_split_into_letters():
    assert pdes.Model(notes="a remark").notes == ["a remark"]


def test_an_enum_labels_an_array_by_its_names():
    waits = pdes.Array(labels=enum.IntEnum("Kind", ["GOLD", "TIN"], start=0))
    metrics = pdes.run(model_of(Plain, init={"waits": waits})).metrics
    assert {"lp.waits[GOLD]", "lp.waits[TIN]"} <= metrics.keys()


def test_what_a_notebook_shows():
    assert repr(model_of(Plain, 2, until=5)) == "<Model until 5 (lp: 2 Plain)>"
    assert repr(pdes.Tally(quantiles=[0.5])) == "Tally(...)"
