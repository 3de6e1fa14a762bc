"""What a run owes to simulators that live inside its LPs and outside their fields.

`pdes.federation` gives its models a subclass of `Federates`. For any other model this does nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from pdes.errors import RunError
from pdes.kernel.rank import Rank
from pdes.model.model import Model
from pdes.runtime.collective import Collective


class Federates:
    warnings: tuple[str, ...] = ()  # Of what their code shows before the run.

    def require_savable(self) -> None:
        """Refuse checkpoints, unless every simulator can be saved and restored."""

    def keep_up_at(self, ranks: Sequence[Rank], model: Model, horizon: float) -> None:
        """Learn of the next time at which the run is looked at. They may lag until then."""

    def saved(self, ranks: Sequence[Rank], collective: Collective) -> AbstractContextManager[None]:
        """Hold their states in their LPs' fields, while a checkpoint is written."""
        return nullcontext()

    def restore(self, ranks: Sequence[Rank]) -> None:
        """Make them again from the fields that a checkpoint gave."""

    def reworded(self, failure: RunError | None) -> RunError | None:
        """Tell a simulator's failure in its own terms, rather than those of its LP's event."""
        return failure

    def add_metrics(
        self, ranks: Sequence[Rank], collective: Collective, metrics: dict[str, Any]
    ) -> None:
        """Add those whose names came up only during the run."""

    def shared_state(self) -> dict[str, str]:
        """Hash what their code could share, each under what to say if it changes."""
        return {}


def federates_of(model: Model) -> Federates:
    return vars(model).get("_federates") or Federates()


def hosts_of(ranks: Sequence[Rank]) -> Iterator[Any]:
    """Yield what runs each simulator that has been started."""
    for rank in ranks:
        for store, python_lps in rank.python_lps_of.items():
            lps = python_lps.lps.values() if store.handlers.cls._irreversible else ()
            yield from (lp._host for lp in lps if "_host" in vars(lp))


def close_federates(ranks: Sequence[Rank]) -> None:
    """End their child processes, however the run has ended."""
    for host in hosts_of(ranks):
        host.close()
