"""Does each `by_id` function depend on the ids alone? If not, the answer depends on the ranks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.model.computed import ById, impurity, texts_of
from pdes.model.initial import Computed
from pdes.model.model import Model

_SAMPLE = 96


def impure_functions(model: Model) -> list[str]:
    """Describe each function that gives an LP another value when asked in another way."""
    problems = []
    for label, given, domain in _functions(model):
        ids = _sample(domain)
        if len(ids) and (lp := _first_unstable(given, label, ids)) is not None:
            problems.append(impurity(label, lp))
    return problems


def _functions(model: Model) -> Iterator[tuple[str, ById, Any]]:
    for group in model._groups.values():
        for initial in group._values.values():
            if isinstance(initial, Computed):
                yield initial.label, initial.by_id, range(group._first, group._end)
    for links in model._computed_links:
        for name, given in ("targets", links.targets), ("lookaheads", links.lookaheads):
            if isinstance(given, ById):
                yield f"the {name} of {links.label}", given, links.sources


def _sample(domain: Any) -> NDArray[np.int64]:
    """Return the first few ids, and some from all over."""
    spread = np.linspace(0, len(domain) - 1, _SAMPLE if len(domain) else 0).astype(int)
    return np.unique([domain[i] for i in (*range(min(len(domain), _SAMPLE)), *spread)])


def _first_unstable(given: ById, label: str, ids: NDArray[np.int64]) -> int | None:
    def ask(some: NDArray[np.int64]) -> dict[int, str]:
        return dict(zip(some.tolist(), texts_of(given.unchecked(some, label)), strict=True))

    expected = ask(ids)
    for some in filter(len, (ids, ids[1:], ids[:-1], ids[::2], ids[1::3], ids[-1:], ids[:1])):
        for lp, value in ask(some).items():
            if value != expected[lp]:
                return lp
    return None
