"""What `pdes run` does before any of the user's code runs: its imports, and forking its ranks."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdes.runtime.mpi.forked_ranks import ForkedRanks


@contextmanager
def ranks_started_early(model: str, ranks: int | None, sync: str) -> Iterator["ForkedRanks | None"]:
    """Import what the run needs, and give ranks that share those imports if they can be forked."""
    if not _is_whole_program():
        yield None
        return
    with _kept_for_good():
        will_fork = _import_for(model, ranks, sync)
    if not (ranks and will_fork):
        yield None
        return
    from pdes.runtime.mpi.forked_ranks import forked

    with forked(ranks) as processes:
        yield processes


def _is_whole_program() -> bool:
    """A program that calls the command has files and exit handlers that no rank may inherit."""
    main = Path(getattr(sys.modules["__main__"], "__file__", None) or "")
    return main.name == "pdes" or main.parts[-2:] == ("pdes", "__main__.py")


@contextmanager
def _kept_for_good() -> Iterator[None]:
    """Spare the collector what is made here. It would search it often, and again at each exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _import_for(model: str, ranks: int | None, sync: str) -> bool:
    """Say whether ranks can be forked, and if so load the compiled code that they all need too."""
    from pdes.loading.sources import import_reader
    from pdes.model.model import Model
    from pdes.runtime.precompile import load_cached, synchronisers_for

    import_reader(model)
    import_module("pdes.runtime.run")
    if ranks is None or ranks == 1:
        return False
    from pdes.runtime.mpi.forked_ranks import can_fork

    if not can_fork(ranks):
        return False
    load_cached(Model(), synchronisers_for(sync, ranks))
    return True
