"""The Dask cluster that a study starts for itself, on this machine."""

import asyncio
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

_LOOK_SECONDS = 1.0
_GRACE_SECONDS = 1.0
_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.http.routes": [],
    # A worker in compiled code sends no heartbeat, and its nanny sees at once if it dies.
    "distributed.scheduler.worker-ttl": None,
}


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Yield a client of single-threaded worker processes that listen on loopback alone."""
    import dask
    from distributed import Client, LocalCluster

    with (
        _spawning_safely(),
        _interrupted_once(),
        dask.config.set(_SETTINGS),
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
