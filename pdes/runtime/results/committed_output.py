"""Committed output: records and log go to each rank's own keeping, and lines on to be shown."""

import math
import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdes.errors import RunError
from pdes.files.atomic import WriteError
from pdes.kernel.output_spool import Rows, in_order
from pdes.model.statistics import Observation
from pdes.model.structs.payloads import record_form
from pdes.model.structs.shapes import Record, shape_of
from pdes.model.topology import Topology
from pdes.runtime.collective import Collective, first
from pdes.runtime.progress import Listener
from pdes.runtime.results import stored_log
from pdes.runtime.results.parts import Part
from pdes.runtime.results.rank_output import LOG, RankOutput
from pdes.runtime.results.run_folders import RunFolders

MAX_LINES_KEPT = 100_000
_QUIET_SECONDS = 10.0


class News(NamedTuple):
    """What the ranks must hear of the output of a pause. It has one size for any model."""

    lines: int = 0
    for_leader: bool = False
    observed: bool = False
    error: RunError | None = None
    unwritten: WriteError | None = None

    def joined(self, other: "News") -> "News":
        return News(
            self.lines + other.lines,
            self.for_leader or other.for_leader,
            self.observed or other.observed,
            first(self.error, other.error),
            first(self.unwritten, other.unwritten),
        )


def _observations_channel() -> str:
    shape = shape_of(Observation)
    assert isinstance(shape, Record)
    return record_form(shape)


class CommittedOutput:
    """At each pause a process calls `keep`, joins its news with the others', and calls `share`."""

    def __init__(
        self,
        topology: Topology,
        folders: RunFolders,
        collective: Collective,
        listener: Listener,
        most_bytes: int,
    ) -> None:
        self.topology, self.collective, self.listener = topology, collective, listener
        self._folders, self.folder, self._is_shared = folders, folders.output, folders.is_shared
        world = collective.world
        self.by_rank = [
            RankOutput(rank, self.folder, folders.token, most_bytes, alone=world.size == 1)
            for rank in world.local
        ]
        self.logs: deque[str] = deque(maxlen=MAX_LINES_KEPT)  # On the leader.
        self.line_count = 0
        self.has_every_line = True  # Whether all of the log has passed through `logs`.
        self.failure: WriteError | None = None
        self._warn_at = math.inf
        self.observations: dict[int, list[NDArray[np.float64]]] = {}
        self._unshared: dict[str, list[Rows]] = {}

    def keep(self, by_rank: list[dict[str, Rows]]) -> News:
        """Take the local ranks' newly committed rows."""
        lines, error = 0, None
        for output, channels in zip(self.by_rank, by_rank, strict=True):
            for channel, taken in channels.items():
                rows = self._stamped(taken) if channel == "log" else taken
                lines += len(rows.keys) * (channel == "log")
                is_kept = self._is_shared and channel not in ("trace", _observations_channel())
                if channel == "log" or not is_kept:
                    self._unshared.setdefault(channel, []).append(rows)
                try:
                    if is_kept:
                        _store(output, channel, in_order([rows]))
                except RunError as found:
                    error = found
        observed = bool(self._unshared) and _observations_channel() in self._unshared
        others = self._unshared.keys() - {"log"}
        return News(lines, len(others) > observed, observed, error, self._own_failure())

    def _own_failure(self) -> WriteError | None:
        return next((output.failure for output in self.by_rank if output.failure), None)

    def _stamped(self, rows: Rows) -> Rows:
        stamps = zip(rows.keys["time"].tolist(), rows.keys["lp"].tolist(), rows.data, strict=True)
        lines = (f"{time:.9g} {self.topology.name_of(lp)}: {text}" for time, lp, text in stamps)
        return Rows(rows.keys, np.fromiter(lines, object, len(rows.keys)))

    def share(self, news: News) -> None:
        """Pass on what is for others than the rank that made it."""
        unshared, self._unshared = self._unshared, {}
        self._note(news.unwritten)
        if news.observed:
            self._observe(unshared.pop(_observations_channel(), []))
        shows_log = bool(news.lines) and self._count_lines(news.lines)
        if not shows_log:
            unshared.pop("log", None)
        if shows_log or news.for_leader:
            by_process = self.collective.to_leader(unshared)
            self.collective.on_all(lambda: self._take_on_leader(by_process))
        if news.error is not None:
            raise news.error

    def _note(self, failure: WriteError | None) -> None:
        """Keep the first failure. A run that ends soon after it says so only then."""
        if self.failure is None and failure is not None:
            self.failure, self._warn_at = failure, time.monotonic() + _QUIET_SECONDS
        if time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            self.listener("log", [f"Warning: {self.failure} The run goes on, but stores no more."])

    def _count_lines(self, lines: int) -> bool:
        """Say whether these lines go to the leader."""
        self.line_count += lines
        is_apart = self.folder is not None and self._is_shared and self.collective.world.size > 1
        if not is_apart or self.line_count <= stored_log.MAX_LINES_MERGED:
            return True
        if self.has_every_line:
            self.has_every_line = False
            self.listener("log", [f"The log is too long to show. It goes on in {self.folder}."])
        return False

    def _observe(self, own: list[Rows]) -> None:
        every = [own] if self.collective.is_one_process else self.collective.world.gather([own])
        rows = in_order(rows for some in every for rows in some)
        for watch, chunks in self.observations.items():
            chunks.append(rows.data[rows.data[:, 0] == watch, 1].view(np.float64))

    def _take_on_leader(self, by_process: list[dict[str, list[Rows]]]) -> None:
        for channel in sorted({channel for channels in by_process for channel in channels}):
            rows = in_order(each for channels in by_process for each in channels.get(channel, ()))
            if channel in ("log", "trace"):
                lines: Any = rows.data.tolist()
                self.logs.extend(lines if channel == "log" else ())
                self.listener(channel, lines)
            if channel != "trace" and not self._is_shared:
                _store(self.by_rank[0], channel, rows)

    def close_parts(self) -> None:
        """Make all ranks' output durable, or else set `failure`."""
        if self.folder is not None:
            for output in self.by_rank:
                output.close_parts()
            self._note(self.collective.reduce(self._own_failure(), first))

    def all_parts(self) -> list[Part]:
        """Return, on the leader, the closed parts of every rank, in the order written."""
        by_rank = self.collective.world.to_leader([output.parts for output in self.by_rank])
        return sorted((part for own in by_rank for part in own), key=lambda p: p.serial_and_rank)

    def recall(self, parts: list[Part]) -> None:
        """Go on from the parts of a checkpoint, of which the leader has the list."""
        log = [part for part in parts if part.kind == LOG]

        def read_on_leader() -> tuple[int, bool, int]:
            assert self.folder is not None
            if is_whole := stored_log.can_be_merged(log):
                self.logs.extend(stored_log.log_lines(self.folder, log))
            serial = max((part.serial_and_rank[0] + 1 for part in parts), default=0)
            return sum(part.rows or 0 for part in log), is_whole, serial

        self.line_count, self.has_every_line, serial = self.collective.on_leader(read_on_leader)
        for output in self.by_rank:
            output.serial = serial

    def leave_unfinished(self) -> None:
        """Keep what can be kept of a run that has failed, with no word to the other ranks."""
        for output in self.by_rank:
            output.close_parts()
        if self._folders.out in self._folders.claimed and (lines := self.whole_log):
            with suppress(WriteError):
                stored_log.write_log_file(self._folders.claimed[self._folders.out], lines)

    @property
    def whole_log(self) -> deque[str] | None:
        """All of the log, on the leader, if it is short enough to be in memory."""
        return self.logs if self.has_every_line and len(self.logs) == self.line_count else None


def _store(output: RankOutput, channel: str, rows: Rows) -> None:
    if channel == "log":
        output.add_log(rows)
    else:
        output.add_records(channel, rows)
