"""Giving each router its own row of the routing table, which only the router's rank works out.

A row is a `Table` and no `Array`, so that it takes two bytes an entry and stays out of checkpoints.
"""

import weakref
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pdes
from pdes.kernel.struct_arrays import address
from pdes.model.initial import Computed, Numbers, Shared
from pdes.model.structs.shapes import Shape
from pdes.models.network.routing import Ports, Routes
from pdes.runtime.memory_limits import memory_limits

_MAX_SHARE_OF_MEMORY = 0.5

# The rows of each living rank, and the extents that point to them, by the `id` of its LPs' ids.
_HELD: dict[int, tuple[Ports, NDArray[np.int64]]] = {}


class _OwnRoutes(Computed):
    def of(self, shape: Shape, ids: NDArray[Any]) -> Numbers:
        # A rank fills its LPs a block at a time. Each block is a view of the array of all their
        # ids, which lives just as long as they do.
        own = ids.base
        assert own is not None
        routes = self.by_id.function
        assert isinstance(routes, Routes)
        routers = own[: own.searchsorted(routes.size)]
        if id(own) not in _HELD:
            _HELD[id(own)] = _rows_and_extents(routes, routers)
            weakref.finalize(own, _HELD.pop, id(own))
        extents = _HELD[id(own)][1]
        return Numbers(address(extents) + routers.searchsorted(ids)[:, None] * extents.strides[0])


def _rows_and_extents(routes: Routes, routers: NDArray[Any]) -> tuple[Ports, NDArray[np.int64]]:
    needed, memory = 2 * len(routers) * routes.width, min(memory_limits().values())
    if needed > _MAX_SHARE_OF_MEMORY * memory:
        raise pdes.InputError(
            f"The routes from one rank's {len(routers):,} routers to {routes.width:,} destinations "
            f"take {needed / 2**30:,.1f} GiB, more than half of its {memory / 2**30:,.1f} GiB of "
            "memory. Use more machines, or fewer `destinations`."
        )
    rows = routes(routers)
    starts = address(rows) + np.arange(len(rows)) * rows.strides[0]
    # The fields of an `Extent`: its items, its rows, and -1 columns for one dimension.
    return rows, np.stack(np.broadcast_arrays(starts, routes.width, -1), axis=1)


def give_own_routes(routers: pdes.Group, routes: Routes) -> None:
    """Set the field `own_routes` of a model's first group, which has a router for each node."""
    label = f"{routers.name}.own_routes"
    routers._values["own_routes"] = _OwnRoutes(pdes.by_id(routes), label, False)


class _SharedTable(Shared):
    """The whole table, which is made only if it is used."""

    def __init__(self, routes: Routes) -> None:
        self._routes, self.rows, self.columns = routes, routes.width, routes.size

    @cached_property
    def array(self) -> Ports:  # type: ignore[override]
        return self._routes.table()[0]


def with_shared_table(routers: pdes.Group, max_entries: int) -> pdes.Group:
    """Return a copy of a group with one table in place of its rows, if it has rows that fit one."""
    values = dict(routers._values)
    own = values.pop("own_routes", None)
    routes = own.by_id.function if isinstance(own, _OwnRoutes) else None
    if not isinstance(routes, Routes) or routes.width * routes.size > max_entries:
        return routers
    shared = copy(routers)
    shared._values = values | {"routes": _SharedTable(routes)}
    return shared
