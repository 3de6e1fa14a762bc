"""What a run does for its federates, beyond their LPs' events."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdes.errors import InputError, ModelError, RunError
from pdes.federation.federate_code import shared_state
from pdes.federation.federate_lp import Federate
from pdes.federation.host import FederateError, Host
from pdes.federation.leftovers import leftovers
from pdes.federation.roles import Role
from pdes.kernel.rank import Rank
from pdes.model.model import Model
from pdes.runtime.collective import Collective
from pdes.runtime.control.federates import Federates, hosts_of
from pdes.runtime.stats import moments
from pdes.runtime.stats.columns import ColumnData


class FederationHooks(Federates):
    def __init__(self, roles: Sequence[Role]) -> None:
        self._roles = {role.name: role for role in roles}
        self.warnings = tuple(each for role in roles for each in leftovers(role))

    def require_savable(self) -> None:
        for role in self._roles.values():
            if reason := role.recipe._why_unsaved():
                raise InputError(
                    f"A federation has checkpoints only if every federate can be saved and "
                    f"restored, and {role.name} cannot: {reason}."
                )

    def keep_up_at(self, ranks: Sequence[Rank], model: Model, horizon: float) -> None:
        # A run with no end takes that of its last event, which a stretch would put later.
        horizon = 0.0 if horizon == math.inf else horizon
        sampled = [sample.name for sample in model._samples]
        for host in hosts_of(ranks):
            is_sampled = any(name.startswith(f"{host.role.name}.") for name in sampled)
            host.keep_up_at(0.0 if is_sampled else horizon)

    @contextmanager
    def saved(self, ranks: Sequence[Rank], collective: Collective) -> Iterator[None]:
        def save() -> None:
            for host in hosts_of(ranks):
                host.lp.federate = host.save()

        try:
            collective.on_all(save)
            yield
        finally:
            for host in hosts_of(ranks):
                host.lp.federate = host.name

    def restore(self, ranks: Sequence[Rank]) -> None:
        for rank in ranks:
            for store, python_lps in rank.python_lps_of.items():
                for lp in (
                    python_lps.lps.values() if issubclass(store.handlers.cls, Federate) else ()
                ):
                    role, saved = self._roles[rank.topology.group_of(lp._id).name], lp.federate
                    Host(role, lp, rank.ctx).restore(saved)

    def reworded(self, failure: RunError | None) -> RunError | None:
        if failure is None or not isinstance(own := failure.__cause__, FederateError):
            return failure
        error = RunError(str(own))
        error.__cause__ = own.__cause__
        return error

    def add_metrics(
        self, ranks: Sequence[Rank], collective: Collective, metrics: dict[str, Any]
    ) -> None:
        """Pool the tallies whose names were not known before the run, as the others were."""
        own = [
            [
                (f"{host.role.name}.{name}", host.id, words)
                for host in hosts_of([rank])
                for name, words in host.late_tallies.items()
            ]
            for rank in ranks
        ]
        by_name: dict[str, list[Any]] = {}
        found = (each for by_rank in collective.world.gather(own) for each in by_rank)
        for name, _, words in sorted(found, key=lambda each: each[:2]):
            by_name.setdefault(name, []).append(words)
        for name, rows in by_name.items():
            for suffix, value in _figures(np.array(rows)).items():
                if name + suffix in metrics:
                    raise ModelError(f"Two tallies would both give the metric {name + suffix!r}.")
                number = int(value) if suffix == ".count" else value
                metrics[name + suffix] = number if math.isfinite(value) else None

    def shared_state(self) -> dict[str, str]:
        return {
            f"The federate {role.name} changed {name}. Federates on one rank would share that, and "
            "those on two would not: keep it in a local variable, or publish it.": state
            for role in self._roles.values()
            for name, state in shared_state(role).items()
        }


def _figures(tallies: Any) -> dict[str, float]:
    pools, none = np.zeros(len(tallies), np.int64), np.empty(0)
    data = ColumnData(pools, pools, tallies, pools[:0], none, none)
    pooled = moments.pooled([(moments.moments_of("tally", data, 0.0, 0.0), pools)], 1)
    return {suffix: each.item() for suffix, each in moments.figures("tally", pooled, 0.0).items()}
