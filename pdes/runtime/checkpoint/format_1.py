"""Resuming a checkpoint of format 1.

It has a whole NumPy archive from each rank, `state-N/RANK.npz`. Its output lies in another folder,
as `log.txt` and `records/NAME.PART.parquet`, and is known only by the log's size and a count of
parts. That output is read once and written again as parts of today's.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pdes.errors import InputError
from pdes.files.manifest import Manifest
from pdes.kernel.native.event_loop import START_DEPTH
from pdes.kernel.rank import Rank
from pdes.runtime.checkpoint.state_blocks import restore_block
from pdes.runtime.checkpoint.state_file import Extent, read_arrays, unreadable
from pdes.runtime.results.parts import ORDER, RECORDS, Part, read_batches
from pdes.runtime.results.rank_output import LOG, LOG_FILE, RankOutput

_RECORD_FILE = re.compile(r"([^.]+)\.(\d{6,})\.parquet")
_LOG_LINE = re.compile(rb"\d[\d.e+-]* .+: ")
_LINES_AT_ONCE_BYTES = 2**22


class Format1:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self._mark = manifest["output"]
        state = folder / f"state-{manifest['generation']}"
        self.pieces = {state / name: checksum for name, checksum in manifest["pieces"].items()}
        self.output = Path(os.path.normpath(folder / self._mark["folder"]))

    def _record_files(self) -> Iterator[tuple[Path, str, int]]:
        for path in sorted((self.output / RECORDS).glob("*.parquet")):
            if match := _RECORD_FILE.fullmatch(path.name):
                yield path, match[1], int(match[2])

    def files(self) -> list[Path]:
        """Return what the run that wrote the checkpoint made."""
        log = [self.output / LOG_FILE] * self._has_log()
        return [*self.pieces, *log, *(path for path, _, _ in self._record_files())]

    def _has_log(self) -> bool:
        try:
            with (self.output / LOG_FILE).open("rb") as file:
                return bool(self._mark["log_bytes"] or _LOG_LINE.match(file.readline(4096)))
        except OSError:
            return False

    def whole_records(self) -> dict[str, bool]:
        """Say of each kind of record whether it has every part. One with no rows has no file."""
        found: dict[str, set[int]] = {}
        for _, name, part in self._record_files():
            found.setdefault(name, set()).add(part)
        return {name: parts >= set(range(self._mark["parts"])) for name, parts in found.items()}

    def restore(self, ranks: list[Rank]) -> None:
        for path, checksum in self.pieces.items():
            arrays = read_arrays(path, Extent(0, -1, checksum))
            for rank in ranks:
                restore_block(rank, arrays)

    def copy_output(self, output: RankOutput) -> None:
        import pyarrow as pa

        rows = 0
        for path, name, part in self._record_files():
            if part < self._mark["parts"]:
                for table in read_batches(path, Part(path.name, None, None)):
                    for key, values in _order(rows, len(table)).items():
                        table = table.append_column(key, pa.array(values))
                    output.write(f"{RECORDS}/{name}", table)
                    rows += len(table)
        for lines in self._log():
            count = len(lines)
            columns = {"time": np.zeros(count), "lp": np.full(count, -1), "line": lines}
            output.write(LOG, pa.table(columns | _order(rows, count)))
            rows += count

    def _log(self) -> Iterator[list[str]]:
        path, left = self.output / LOG_FILE, self._mark["log_bytes"]
        if not left:
            return
        try:
            with path.open("rb") as file:
                while left:
                    data = file.read(min(left, _LINES_AT_ONCE_BYTES))
                    data += file.readline(left - len(data))
                    if not data.endswith(b"\n"):
                        raise InputError(f"The checkpoint is damaged: {path} has been cut short.")
                    left -= len(data)
                    yield data[:-1].decode(errors="replace").split("\n")
        except OSError as error:
            raise unreadable(path, error) from None


def _order(start: int, count: int) -> dict[str, np.ndarray]:
    """Return keys that keep rows as they are, and ahead of all that the resumed run writes."""
    depth, zeros = np.full(count, START_DEPTH, np.int32), np.zeros(count, np.int32)
    return dict(zip(ORDER, (depth, zeros, zeros, np.arange(start, start + count)), strict=True))
