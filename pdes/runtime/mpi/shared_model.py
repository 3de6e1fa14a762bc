"""Building a model once on each machine, for all the ranks that a launcher started there."""

import gc
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pdes.errors import InputError
from pdes.model.model import Model
from pdes.runtime.collective import first
from pdes.runtime.mpi.mapped_job import opened_job, write_job
from pdes.runtime.mpi.waiting import wait_for_all

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class _UsesMpi(BaseException):
    """Ends a build that might call MPI, which all ranks must do. `except Exception` passes it."""


class _MpiRefused:
    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "mpi4py":
            raise _UsesMpi


class _Built(NamedTuple):
    """What one rank has so far."""

    model: Model | None = None
    error: str | None = None  # The model is wrong.
    obstacle: str | None = None  # It cannot be shared.


@contextmanager
def model_on_ranks(comm: "Intracomm", build: Callable[[], Model]) -> Iterator[Model]:
    """Give every rank the model. If one cannot build it, as for lack of a file, all fail."""
    from mpi4py import MPI

    machine = MPI.Intracomm(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.Get_rank()))
    with ExitStack() as while_in_use:
        try:
            own = _shared(machine, build, while_in_use) if machine.Get_size() > 1 else _Built()
        finally:
            machine.Free()
        _raise_first_error(comm, own)
        obstacle = comm.allreduce(own.obstacle, first)
        if own.model is None:
            own = _attempt(build)
        _raise_first_error(comm, own)
        assert own.model is not None
        if obstacle is not None:
            own.model.notes.append(f"Each rank built its own copy of the model. {obstacle}")
        yield own.model


def _attempt(build: Callable[[], Model]) -> _Built:
    try:
        return _Built(build())
    except InputError as error:
        return _Built(error=str(error))


def _raise_first_error(comm: "Intracomm", own: _Built) -> None:
    wait_for_all(comm)
    where = f"On rank {comm.Get_rank()}: " if comm.Get_rank() else ""
    if (error := comm.allreduce(own.error and where + own.error, first)) is not None:
        raise InputError(error)


def _shared(machine: "Intracomm", build: Callable[[], Model], while_in_use: ExitStack) -> _Built:
    own, path, builds = _Built(), None, machine.Get_rank() == 0
    with ExitStack() as until_mapped:
        if builds:
            own, path = _written(build, until_mapped)
        wait_for_all(machine)
        if (path := machine.bcast(path)) is None:
            return own
        gc.collect()  # The builder gives up its own arrays for the file's.
        with ExitStack() as installed:
            own = _mapped(path, installed)
            if (obstacle := machine.allreduce(own.obstacle, first)) is not None:
                return _Built(obstacle=obstacle)
            while_in_use.push(installed.pop_all())
    assert own.model is not None
    own.model._is_copy = not builds
    return own


def _written(build: Callable[[], Model], until_mapped: ExitStack) -> tuple[_Built, Path | None]:
    try:
        with _without_mpi():
            own = _attempt(build)
    except _UsesMpi:
        return _Built(obstacle="Its code imports mpi4py."), None
    if own.model is None:
        return own, None
    try:
        path = Path(until_mapped.enter_context(tempfile.TemporaryDirectory(prefix="pdes-")), "job")
        write_job(path, own.model, share_classes=False)
    except Exception as error:  # If the model is at fault, the run will say so.
        return own._replace(obstacle=str(error)), None
    return _Built(), path


def _mapped(path: Path, installed: ExitStack) -> _Built:
    try:
        model, _ = installed.enter_context(opened_job(path))
    except Exception as error:  # Unpickling runs the user's code.
        return _Built(obstacle=f"A rank could not open another's ({error}).")
    return _Built(model)


@contextmanager
def _without_mpi() -> Iterator[None]:
    names = [name for name in sys.modules if name.partition(".")[0] == "mpi4py"]
    hidden = {name: sys.modules.pop(name) for name in names}
    sys.meta_path.insert(0, finder := _MpiRefused())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        sys.modules.update(hidden)
