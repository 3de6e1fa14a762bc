"""Where runs happen: in this process, on a local Dask cluster, or on someone else's."""

import asyncio
import logging
import math
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple, Protocol

from pdes.errors import InputError, RunError
from pdes.farm.execution.job import Job, work
from pdes.farm.study_spec import Key, Outcome
from pdes.runtime.serialize import pack

CONNECT_SECONDS = 5
_LOOK_SECONDS = 1.0
_NOTICE_SECONDS = 5.0
_GRACE_SECONDS = 1.0
# A job smaller than this goes with every task. A larger one goes only to a worker that asks.
_SMALL_PARCEL = 100_000

_log = logging.getLogger("pdes")


class Delivery(NamedTuple):
    """What came back for some keys: outcomes for the first few, or None if the worker died."""

    keys: Sequence[Key]
    outcomes: list[Outcome] | None


class Pool(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks to keep under way."""

    def submit(self, keys: Sequence[Key], seconds: float) -> None: ...

    def collect(self) -> list[Delivery]:
        """Wait briefly, and return the tasks that have finished."""


class InProcessPool:
    slots = 1

    def __init__(self, job: Job) -> None:
        self._job = job
        self._tasks: list[tuple[Sequence[Key], float]] = []

    def submit(self, keys: Sequence[Key], seconds: float) -> None:
        self._tasks.append((keys, seconds))

    def collect(self) -> list[Delivery]:
        keys, seconds = self._tasks.pop()
        return [Delivery(keys, self._job.run(keys, seconds))]


class DaskPool:
    """Tasks depend on nothing, so the scheduler gives each to whichever worker is idle."""

    def __init__(self, client: Any, payload: bytes, *, wait: float, backlog: int) -> None:
        self._client = client
        self._payload = payload
        self._token = uuid.uuid4().hex
        self._wait = wait
        self._backlog = backlog
        self._running: dict[Any, tuple[Sequence[Key], float]] = {}
        self._news = threading.Event()
        self._workers = 0
        self._counted = -math.inf
        self._staffed = time.monotonic()
        self._has_complained = False
        self._count_workers()

    @property
    def slots(self) -> int:
        return max(self._workers, 1) * self._backlog

    def submit(self, keys: Sequence[Key], seconds: float, *, is_asked_for: bool = False) -> None:
        payload = self._payload if is_asked_for or len(self._payload) < _SMALL_PARCEL else None
        with self._scheduler_errors(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Inside an object, the keys are not searched for references to other tasks.
            task = _Task(self._token, payload, keys, seconds)
            future = self._client.submit(task, key=f"pdes-{uuid.uuid4().hex}")
        future.add_done_callback(lambda _: self._news.set())
        self._running[future] = keys, seconds

    def collect(self) -> list[Delivery]:
        import distributed

        self._news.wait(_LOOK_SECONDS)
        self._news.clear()
        self._count_workers()
        deliveries = []
        for future in [future for future in self._running if future.done()]:
            try:
                with self._scheduler_errors():
                    outcomes = future.result(CONNECT_SECONDS)
            except TimeoutError:
                continue  # its worker has just died, and Dask is running it again
            except distributed.KilledWorker:
                outcomes = None
            except (InputError, RunError):
                raise
            except Exception as error:
                raise RunError(
                    f"A worker could not start the model: {type(error).__name__}: {error}. "
                    "Workers need the same Python, pdes and libraries as this process."
                ) from error
            keys, seconds = self._running.pop(future)
            future.release()
            if outcomes == []:
                self.submit(keys, seconds, is_asked_for=True)
            else:
                deliveries.append(Delivery(keys, outcomes))
        return deliveries

    def close(self) -> None:
        """Withdraw the tasks that are no longer wanted."""
        for future in self._running:
            future.release()

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted < _LOOK_SECONDS:
            return
        self._counted = now
        try:
            with self._scheduler_errors():
                self._workers = len(self._client.nthreads(callback_timeout=CONNECT_SECONDS))
        except TimeoutError:
            self._workers = 0  # the scheduler is busy or gone, and time will tell which
        if self._workers:
            self._staffed = now
        elif now - self._staffed > self._wait:
            raise RunError(
                f"The cluster has had no workers for {self._wait:g} s. Start some, or allow "
                "longer with `wait`."
            )
        elif now - self._staffed > _NOTICE_SECONDS and not self._has_complained:
            self._has_complained = True
            _log.warning("The cluster has no workers. Waiting up to %g s for one.", self._wait)

    @contextmanager
    def _scheduler_errors(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        try:
            if self._client.status != "running":
                raise ConnectionError(f"the client is {self._client.status}")
            yield
        except TimeoutError:
            raise
        except (OSError, CancelledError) as error:
            raise RunError(f"The connection to the Dask scheduler was lost: {error}") from error


class _Task:
    __name__ = "pdes"

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __call__(self) -> list[Outcome]:
        return work(*self._arguments)


@contextmanager
def open_pool(
    job: Job, *, workers: int | None, scheduler: str | None, client: Any, wait: float
) -> Iterator[Pool]:
    """Yield a pool, and afterwards close whatever was started for it."""
    if workers == 0:
        yield InProcessPool(job)
        return
    payload = pack(job, "Create that object inside the function, or run here with workers=0.")
    with ExitStack() as stack:
        # A backlog hides the network's delay, and tells an adaptive cluster to grow.
        backlog = 2
        if scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        elif workers is not None:
            client, backlog = stack.enter_context(local_cluster(workers)), 1
        pool = DaskPool(client, payload, wait=wait, backlog=backlog)
        stack.callback(pool.close)
        yield pool


def _connect(address: str) -> Any:
    """Connect as Dask is configured to, which is where a tls:// address gets its certificates."""
    from distributed import Client, Security
    from distributed.comm.addressing import get_address_host_port

    # Checked first, because a client that fails on these takes ten seconds to close.
    try:
        if not 0 < get_address_host_port(address)[1] < 2**16:
            raise ValueError("it needs a port")
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"{address!r} is not an address like tcp://HOST:8786: {error}.") from None
    hint = "Is `dask scheduler` running there?"
    if address.startswith("tls://"):
        hint = "Certificates come from Dask's settings under distributed.comm.tls."
        try:
            context = Security().get_connection_args("client")["ssl_context"]  # type: ignore[no-untyped-call]
        except OSError as error:
            raise InputError(f"A certificate cannot be loaded: {error}. {hint}") from None
        if context is None:
            raise InputError(f"{address} needs a certificate. {hint}")
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, RuntimeError) as error:
        cause = str(error.__cause__ or error).rpartition(">: ")[2].rstrip(".")
        raise RunError(f"Cannot reach a Dask scheduler at {address}: {cause}. {hint}") from None


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Yield a client of single-threaded worker processes that listen on loopback alone."""
    import dask
    from distributed import Client, LocalCluster

    quiet = {"distributed.worker.profile.enabled": False, "distributed.scheduler.http.routes": []}
    with (
        _spawning_safely(),
        _interrupted_once(),
        dask.config.set(quiet),
        LocalCluster(  # type: ignore[no-untyped-call]
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            # The dispatcher retries after a death itself, one replication at a time.
            scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
            # Dask can free none of a run's memory, so a limit would only pause workers for ever.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,  # type: ignore[no-untyped-call]
    ):
        over = asyncio.Event()
        keeping = asyncio.run_coroutine_threadsafe(
            _keep_workers(cluster, over), cluster.loop.asyncio_loop
        )
        try:
            yield client
        finally:
            cluster.loop.add_callback(over.set)
            keeping.result()


async def _keep_workers(cluster: Any, over: asyncio.Event) -> None:
    """Replace the workers that Dask gives up, as it may one that dies twice in a row."""
    while not over.is_set():
        for name, nanny in list(cluster.workers.items()):
            if nanny.status.name in ("closed", "failed"):
                del cluster.workers[name]
        with suppress(Exception):  # if none will start, the pool's wait for workers says so
            await cluster  # which starts those that are missing
        with suppress(TimeoutError):
            await asyncio.wait_for(over.wait(), _LOOK_SECONDS)
    # Do not wait for runs that nobody wants any more.
    closing = (nanny.close(timeout=_GRACE_SECONDS) for nanny in cluster.workers.values())
    await asyncio.gather(*closing, return_exceptions=True)


@contextmanager
def _interrupted_once() -> Iterator[None]:
    """Ignore a second Ctrl-C: a cluster that is interrupted while closing hangs for a minute."""

    def interrupt(number: int, frame: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        raise KeyboardInterrupt

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _spawning_safely() -> Iterator[None]:
    """Keep workers from running the user's script again, and Dask from changing its environment."""
    main, environment = sys.modules["__main__"], dict(os.environ)
    spec = getattr(main, "__spec__", None)
    # multiprocessing does not import a main module of this name, so no `if __name__` is needed.
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment)
