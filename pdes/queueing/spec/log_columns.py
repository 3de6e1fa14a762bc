"""Put each job's own class, size and times, from the columns of its log, into a network.

The logs' rows are numbered on from one source to the next. A job carries its number, and a
station looks its time up by it, however jobs have overtaken each other on the way.
"""

import unicodedata
from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pdes.errors import InputError, did_you_mean
from pdes.files.observations import Floats
from pdes.queueing.spec.arrival_log import ArrivalLog, LogColumn, LoggedClasses, LoggedTimes
from pdes.queueing.spec.common_keys import JobClass, Place, SpecError, Table
from pdes.queueing.spec.distributions import DistributionSpec
from pdes.queueing.spec.schema import Description, Source, Station

_PER_JOB = ("service", "patience")
_MAX_CLASSES = 1000

T = TypeVar("T", bound=Table)


def with_log_columns(description: Description) -> Description:
    """Return the network with values in place of each `{ column = ... }`."""
    description = replace(description, nodes=dict(description.nodes))
    logs = {
        name: source.times.log
        for name, source in description.all(Source).items()
        if isinstance(source.times, LoggedTimes) and source.times.log.table is not None
    }
    is_used = False
    for name, station in description.all(Station).items():
        place = description.place(name)
        classes = {
            job_class: _per_job(own, (*place, "classes", job_class), logs)
            for job_class, own in station.classes.items()
        }
        filled = _per_job(station, place, logs)
        if any(classes[each] is not station.classes[each] for each in classes):
            filled = filled.model_copy(update={"classes": classes})
        description.nodes[name], is_used = filled, is_used or filled is not station
    first_row, declared = 1, bool(description.classes)
    for name, source in description.all(Source).items():
        update = _of_source(description, name, logs.get(name), declared)
        if is_used and name in logs and isinstance(source.times, LoggedTimes):
            update["times"] = replace(source.times, first_row=first_row)
            first_row += len(source.times.values)
        if update and source.batch:
            problem = "cannot go with a log whose rows are single jobs. Give each job its row."
            raise SpecError(description.place(name, "batch"), problem)
        description.nodes[name] = source.model_copy(update=update) if update else source
    return description


def _require_column(column: str, place: Place, logs: list[ArrivalLog]) -> None:
    if not logs:
        raise SpecError(place, "needs a `file`, or a source whose `times` come from one.")
    if not any(log.has(column) for log in logs):
        known = [name for log in logs if log.table for name in log.table.columns]
        raise SpecError(place, f"the log has no column {column!r}.{did_you_mean(column, known)}")


def _per_job(table: T, place: Place, logs: dict[str, ArrivalLog]) -> T:
    update = {}
    for key in _PER_JOB:
        if isinstance(wanted := getattr(table, key, None), LogColumn):
            _require_column(wanted.column, (*place, key), list(logs.values()))
            try:
                values = np.concatenate([_times(log, wanted.column) for log in logs.values()])
            except InputError as error:
                raise SpecError((*place, key), str(error)) from None
            update[key] = DistributionSpec("logged", values=tuple(values.tolist()))
    return table.model_copy(update=update) if update else table


def _times(log: ArrivalLog, column: str) -> Floats:
    if log.has(column):
        return log.lengths(column, may_be_empty=True)
    return np.full(len(log.order), np.nan)


def _of_source(
    description: Description, name: str, log: ArrivalLog | None, declared: bool
) -> dict[str, Any]:
    source, update = description.all(Source)[name], dict[str, Any]()
    for key in ("size", "job_class"):
        if not isinstance(wanted := getattr(source, key), LogColumn | LoggedClasses):
            continue
        place = description.place(name, key)
        _require_column(wanted.column, place, [log] if log else [])
        assert log is not None
        try:
            if key == "size":
                sizes = tuple(log.lengths(wanted.column, may_be_empty=False).tolist())
                update["size"] = DistributionSpec("recorded", values=sizes)
            else:
                update[key] = _classes(description, log, wanted.column, declared)
        except InputError as error:
            raise SpecError(place, str(error)) from None
    return update


def _classes(
    description: Description, log: ArrivalLog, column: str, declared: bool
) -> LoggedClasses:
    """Read each job's class. If no class is declared, the log declares them."""
    names = []
    for text, where in log.texts(column):
        names.append(name := unicodedata.normalize("NFC", text))
        if not name or not name.isprintable():
            raise InputError(f"{where}: column {column!r} holds {name!r}, which names no class.")
        if declared and name not in description.classes:
            hint = did_you_mean(name, description.classes)
            raise InputError(f"{where}: there is no class {name!r}.{hint}")
    counts = Counter(names)
    if not declared:
        if len(counts) > _MAX_CLASSES:
            raise InputError(f"column {column!r} has over {_MAX_CLASSES:,} different classes.")
        description.classes = description.classes | {name: JobClass() for name in sorted(counts)}
    classes = LoggedClasses({name: count / len(names) for name, count in counts.items()})
    classes.names = tuple(names)
    return classes
