"""Committed output, merged from all ranks and passed to where each kind belongs."""

import os
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdes.kernel.output_spool import Rows, in_order
from pdes.model.statistics import Observation
from pdes.model.structs.payloads import record_form
from pdes.model.structs.shapes import Record, shape_of
from pdes.model.topology import Topology
from pdes.runtime.progress import Listener
from pdes.runtime.results.records import Records, decoded
from pdes.runtime.results.result_store import LOG, RECORDS, read_log

MAX_LINES_KEPT = 100_000


def _observations_channel() -> str:
    shape = shape_of(Observation)
    assert isinstance(shape, Record)
    return record_form(shape)


class CommittedOutput:
    """Every rank has one. Only the `leader`'s writes anything."""

    def __init__(
        self,
        topology: Topology,
        folder: Path | None,
        listener: Listener,
        leader: bool,
        most_bytes: int,
    ) -> None:
        self.topology, self.folder, self.listener, self.leader = topology, folder, listener, leader
        self.records = Records(folder and folder / RECORDS, most_bytes)
        self.logs: deque[str] = deque(maxlen=MAX_LINES_KEPT)
        self.log_bytes = 0
        self.observations: dict[int, list[NDArray[np.float64]]] = {}

    def add(self, by_rank: list[dict[str, Rows]]) -> None:
        for channel in sorted({channel for channels in by_rank for channel in channels}):
            rows = in_order(channels[channel] for channels in by_rank if channel in channels)
            if channel == "log":
                self._log(rows)
            elif channel == "trace":
                self.listener("trace", rows.data.tolist())
            elif channel == _observations_channel():
                for watch, chunks in self.observations.items():
                    chunks.append(rows.data[rows.data[:, 0] == watch, 1].view(np.float64))
            elif self.leader or self.folder is None:
                for name, columns in decoded(channel, rows):
                    self.records.add(name, columns)

    def _log(self, rows: Rows) -> None:
        stamps = zip(rows.keys["time"].tolist(), rows.keys["lp"].tolist(), rows.data, strict=True)
        lines = [f"{time:.9g} {self.topology.name_of(lp)}: {text}" for time, lp, text in stamps]
        self.logs.extend(lines)
        self.listener("log", lines)
        if self.folder is not None and self.leader:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / LOG).open("ab") as file:
                self.log_bytes += file.write(
                    "".join(f"{line}\n" for line in lines).encode(errors="replace")
                )

    def mark(self, base: Path) -> dict[str, Any]:
        """Make all that has been written durable, and say how much that is."""
        self.records.close_part()
        assert self.folder is not None
        return {
            "folder": os.path.relpath(self.folder, base),
            "parts": self.records.part,
            "log_bytes": self.log_bytes,
        }

    def resume(self, mark: dict[str, Any], base: Path) -> None:
        """Go back to a mark, whose folder is relative to `base`."""
        assert self.folder is not None
        earlier = Path(os.path.normpath(base / mark["folder"]))
        self.records.resume(earlier / RECORDS, mark["parts"])
        if mark["log_bytes"]:
            kept = (earlier / LOG).read_bytes()[: mark["log_bytes"]]
            self.folder.mkdir(parents=True, exist_ok=True)
            self.log_bytes = (self.folder / LOG).write_bytes(kept)
        else:
            (self.folder / LOG).unlink(missing_ok=True)
        self.logs.extend(read_log(self.folder / LOG))
