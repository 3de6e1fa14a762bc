"""The log, read back from the ranks' parts in the order of events."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from pdes.files.destinations import OutputFolder
from pdes.runtime.results.parts import Part, read_batches
from pdes.runtime.results.rank_output import LOG, LOG_FILE
from pdes.runtime.results.records import StoredRecords, event_order, written_by_one_rank

MAX_LINES_MERGED = 1_000_000
"""The longest log of several ranks that passes through the leader, to be shown and put in order."""


def can_be_merged(parts: list[Part]) -> bool:
    return written_by_one_rank(parts) or sum(part.rows or 0 for part in parts) <= MAX_LINES_MERGED


def log_lines(folder: Path, parts: list[Part]) -> Iterator[str]:
    """Yield the lines. They are all in memory at once only if several ranks wrote them."""
    if written_by_one_rank(parts):
        for part in parts:
            for table in read_batches(folder / part.name, part):
                yield from table["line"].to_pylist()
        return
    import pyarrow as pa

    tables, _, keys = StoredRecords(folder, {LOG: parts}).read(LOG, ["line"], None)
    table = pa.concat_tables(tables)
    lines, order = table["line"].to_pylist(), event_order([table[k].to_numpy() for k in keys])
    yield from lines if order is None else (lines[row] for row in order)


def write_log_file(folder: OutputFolder, lines: Iterable[str]) -> None:
    with folder.write(LOG_FILE) as file:
        file.writelines(f"{line}\n".encode(errors="replace") for line in lines)
