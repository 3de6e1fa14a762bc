"""Where runs happen: in this process, on a local Dask cluster, or on someone else's."""

import asyncio
import logging
import math
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from pdes.errors import InputError, RunError
from pdes.farm.execution.job import Job, work
from pdes.farm.execution.local_cluster import local_cluster
from pdes.farm.study_spec import Key, Outcome
from pdes.runtime.sending.serialize import pack

CONNECT_SECONDS = 5
_LOOK_SECONDS = 1.0
_NOTICE_SECONDS = 5.0
# A job smaller than this goes with every task. A larger one goes only to a worker that asks.
_SMALL_PAYLOAD = 100_000

_log = logging.getLogger("pdes")


class Delivery(NamedTuple):
    """What came back for some keys: outcomes for the first few, or None if the worker died."""

    keys: Sequence[Key]
    outcomes: list[Outcome] | None


class Pool(Protocol):
    @property
    def slots(self) -> int:
        """How many tasks to keep under way, at the least."""

    @property
    def backlog_seconds(self) -> float:
        """How much work to keep under way, if the study has that much."""

    def submit(self, keys: Sequence[Key], seconds: float) -> None: ...

    def collect(self) -> list[Delivery]:
        """Wait briefly, and return the tasks that have finished."""

    def withdraw(self) -> None:
        """Give up the tasks that are under way."""


class InProcessPool:
    slots, backlog_seconds = 1, 0.0

    def __init__(self, job: Job) -> None:
        self._job = job
        self._tasks: list[tuple[Sequence[Key], float]] = []

    def submit(self, keys: Sequence[Key], seconds: float) -> None:
        self._tasks.append((keys, seconds))

    def collect(self) -> list[Delivery]:
        keys, seconds = self._tasks.pop()
        return [Delivery(keys, self._job.run(keys, seconds))]

    def withdraw(self) -> None:
        self._tasks.clear()


class DaskPool:
    """Tasks depend on nothing, so the scheduler gives each to whichever worker is idle."""

    def __init__(self, client: Any, payload: bytes, *, wait: float, is_own: bool) -> None:
        self._client = client
        self._payload = payload
        self._token = uuid.uuid4().hex
        self._wait = wait
        self._is_own = is_own
        self._running: dict[Any, tuple[Sequence[Key], float]] = {}
        self._news = threading.Event()
        self._workers = 0
        self._counted = -math.inf
        self._staffed = time.monotonic()
        self._has_complained = False
        self._count_workers()

    @property
    def slots(self) -> int:
        return max(self._workers, 1) * (1 if self._is_own else 2)  # A second hides the network.

    @property
    def backlog_seconds(self) -> float:
        """An adaptive cluster wants a worker for each `target-duration` of work: ask for double."""
        import dask

        target = dask.utils.parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        return 0.0 if self._is_own else 2 * max(self._workers, 1) * float(target)

    def submit(self, keys: Sequence[Key], seconds: float, *, is_asked_for: bool = False) -> None:
        payload = self._payload if is_asked_for or len(self._payload) < _SMALL_PAYLOAD else None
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

    def withdraw(self) -> None:
        while self._running:
            self._running.popitem()[0].release()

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
        with closing(job):
            yield InProcessPool(job)
        return
    with job.importing():
        payload = pack(job, "Create that object inside the function, or run here with workers=0.")
    with ExitStack() as stack:
        if scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        elif workers is not None:
            client = stack.enter_context(local_cluster(workers))
        if workers is None:
            vouching = asyncio.run_coroutine_threadsafe(_vouch(client), client.loop.asyncio_loop)
            stack.callback(vouching.cancel)
        pool = DaskPool(client, payload, wait=wait, is_own=workers is not None)
        stack.callback(pool.withdraw)
        yield pool


async def _vouch(client: Any) -> None:
    """Keep the scheduler from killing a worker for its silence while it is busy with our run.

    Compiled code holds the GIL, so that Dask's heartbeat stops. A worker that dies is still missed,
    since its connection closes.
    """

    # Nested, so that it is pickled whole: the scheduler may have no pdes.
    def renew(dask_scheduler: Any) -> float | None:
        from distributed.metrics import time

        for worker in dask_scheduler.workers.values():
            if any(str(task.key).startswith("pdes-") for task in worker.processing):
                worker.last_seen = time()
        return dask_scheduler.worker_ttl  # type: ignore[no-any-return]

    with suppress(Exception):  # A scheduler may forbid this, and its own limit then holds.
        while ttl := await client.run_on_scheduler(renew):
            await asyncio.sleep(ttl / 4)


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
