"""Links that are declared pair by pair: in arrays, or by functions of the sender's id."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdes.errors import ModelError
from pdes.model.computed import ById

NO_LINK = -1


class Links(NamedTuple):
    sources: NDArray[np.int32]
    targets: NDArray[np.int32]
    lookaheads: NDArray[np.float64]

    def take(self, chosen: Any) -> "Links":
        return Links(*(column[chosen] for column in self))


NO_LINKS = Links(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def joined_links(pieces: list[Links]) -> Links:
    if len(pieces) == 1:
        return pieces[0]
    return Links(*map(np.concatenate, zip(NO_LINKS, *pieces, strict=True)))


def distinct_links(links: Links) -> Links:
    """Sort links and drop those from an LP to itself. Of two for one pair, keep the shorter."""
    pairs = links.sources.astype(np.int64) << 32 | links.targets
    order = np.lexsort((links.lookaheads, pairs))
    first = np.diff(pairs[order], prepend=-1) != 0
    return links.take(order[first & (links.sources != links.targets)[order]])


def is_among(values: NDArray[Any], ids: NDArray[Any]) -> NDArray[np.bool_]:
    """Say which values are among some sorted ids, of which there is at least one."""
    return np.asarray(ids[ids.searchsorted(values).clip(max=len(ids) - 1)] == values)


@dataclass(frozen=True)
class ComputedLinks:
    """Each of `targets` and `lookaheads` is by id, or one for all, or has a row for each source."""

    sources: range | NDArray[np.int32]
    targets: ById | range | NDArray[Any]
    lookaheads: ById | NDArray[np.float64]
    label: str

    def __post_init__(self) -> None:
        for name, given in ("targets", self.targets), ("lookaheads", self.lookaheads):
            for_all = isinstance(given, ById) or (isinstance(given, np.ndarray) and not given.ndim)
            if not for_all and (size := len(given)) not in (1, len(self.sources)):  # type: ignore[arg-type]
                raise ModelError(
                    f"With by_id, connect takes one of the {name} for all, or one or a row for "
                    f"each of the {len(self.sources)} sources, not {size}."
                )

    def leaving(self, ids: NDArray[Any], size: int) -> Links:
        """Return the links from those of some sorted ids that are sources, in a model of `size`."""
        if isinstance(self.sources, range):
            sources = ids[slice(*ids.searchsorted((self.sources.start, self.sources.stop)))]
            positions = sources - self.sources.start
        else:
            positions = np.flatnonzero(is_among(self.sources, ids))
            sources = self.sources[positions]
        if not len(sources):
            return NO_LINKS
        targets = self._rows("targets", self.targets, sources, positions)
        lookaheads = self._rows("lookaheads", self.lookaheads, sources, positions)
        if targets.size and targets.dtype.kind not in "iu":
            raise ModelError(
                f"The targets of {self.label} must be LP ids, which are whole numbers, not "
                f"{targets.dtype}."
            )
        if lookaheads.shape[1] not in (1, targets.shape[1]):
            raise ModelError(
                f"A row of {self.label} has {targets.shape[1]} targets, but "
                f"{lookaheads.shape[1]} lookaheads."
            )
        columns = np.broadcast_arrays(sources[:, None], targets, lookaheads)
        senders, targets, lookaheads = (column[columns[1] != NO_LINK] for column in columns)
        if (outside := np.flatnonzero((targets < 0) | (targets >= size))).size:
            raise ModelError(
                f"Cannot link LP {senders[outside[0]]} to LP {targets[outside[0]]}: the model has "
                f"{size} LPs, numbered from 0. A target of {NO_LINK} is no link."
            )
        lookaheads = checked_lookaheads(lookaheads)
        return Links(senders.astype(np.int32), targets.astype(np.int32), lookaheads)

    def _rows(self, name: str, given: Any, ids: NDArray[Any], positions: NDArray[Any]) -> Any:
        if isinstance(given, range):
            return given.start + positions[:, None] * (len(given) > 1)
        if isinstance(given, ById):
            found = given.values(ids, f"the {name} of {self.label}")
        else:
            found = np.atleast_1d(given)
            found = found[positions * (len(found) > 1)]
        try:
            rows = np.asarray(found)
        except ValueError:
            rows = None
        if rows is None or rows.ndim > 2:
            raise ModelError(
                f"The {name} of {self.label} must be one for each id, or rows of one length. "
                f"Fill a short row of targets with {NO_LINK}."
            )
        return rows if rows.ndim == 2 else rows[:, None]


def checked_lookaheads(given: ArrayLike) -> NDArray[np.float64]:
    array = np.asarray(given)
    if array.dtype.kind not in "iuf":
        raise ModelError(f"A lookahead is a number, not {given!r}.")
    if (wrong := array[~((array >= 0) & (array < math.inf))]).size:
        raise ModelError(f"A lookahead is finite and at least 0; {wrong.flat[0]} is not.")
    return array.astype(np.float64)
