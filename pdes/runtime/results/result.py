"""What a run returns."""

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pdes.errors import InputError, did_you_mean
from pdes.model.model import Group
from pdes.model.structs.shapes import is_record
from pdes.runtime.results.final_state import Tables
from pdes.runtime.results.records import Records, empty_frame

if TYPE_CHECKING:
    import pandas as pd

JSON_FORMAT = 1
_MAX_METRICS_SHOWN = 60


@dataclass
class Network:
    """Where the LPs were, for drawing."""

    owners: NDArray[np.int32]
    sources: NDArray[np.int32]
    targets: NDArray[np.int32]
    positions: NDArray[np.float64] | None
    sent: NDArray[np.int64]  # The events that each LP sent or scheduled: a measure of its load.


@dataclass(kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of one run. Results come from `pdes.run` and `pdes.read_result`.

    `metrics` and `digest` depend only on the model, the seed and the replication. `engine` says how
    the run went and what synchronisation cost. `end` is the final clock.
    """

    metrics: dict[str, Any]
    digest: str
    engine: dict[str, Any]
    seed: int
    replication: int
    warmup: float
    end: float
    notes: list[str]
    warnings: list[str]
    exact: dict[str, float]
    logs: list[str]
    _tables: Tables
    _records: Records
    _network: Network
    _series: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)

    def warn(self, text: str) -> None:
        """Add a warning, from a model's `report` function.

        Args:
            text: A sentence to show with the results.
        """
        self.warnings.append(text)

    def table(self, group: str | Group) -> "pd.DataFrame":
        """Return a group's final fields and statistics, with a row for each LP.

        Args:
            group: The group, or its name.
        """
        import pandas as pd

        group = group.name if isinstance(group, Group) else str(group)
        if group not in self._tables.groups:
            raise InputError(
                f"There is no group {group!r}.{did_you_mean(group, self._tables.groups)}"
            )
        index = pd.Index(np.array(self._tables.groups[group], np.int64), name="lp")
        return pd.DataFrame(self._tables.columns(group), index=index)

    def column(self, name: str) -> NDArray[Any]:
        """Return one column of a group's table, without loading pandas.

        Args:
            name: The column, as `group.field`.
        """
        splits = [(name[:at], name[at + 1 :]) for at, letter in enumerate(name) if letter == "."]
        splits = [(group, rest) for group, rest in splits if group in self._tables.groups]
        for group, rest in splits:
            if rest in (columns := self._tables.columns(group, rest)):
                return columns[rest]
        known = [f"{group}.{each}" for group, _ in splits for each in self._tables.columns(group)]
        raise InputError(
            f"There is no column {name!r}.{did_you_mean(name, known or self._tables.groups)}"
        )

    def records(self, name: str | type) -> "pd.DataFrame":
        """Return the rows that `ctx.record` wrote, in the order of events.

        Args:
            name: The class of the rows, or its name.
        """
        if isinstance(name, str):
            return self._records.frame(name)
        if not is_record(name):
            raise InputError(f"records takes a NamedTuple class or its name, not {name!r}.")
        recorded = name.__name__ in self._records.names()
        return self._records.frame(name.__name__) if recorded else empty_frame(name)

    def series(self, name: str) -> "pd.DataFrame":
        """Return the times and values that `Model.sample` asked for.

        Args:
            name: What `Model.sample` was given, as `group.field`.
        """
        import pandas as pd

        if name not in self._series:
            raise InputError(
                f"The model does not sample {name!r}.{did_you_mean(name, self._series)}"
            )
        return pd.DataFrame(dict(zip(("time", "value"), self._series[name], strict=True)))

    def to_json(self) -> dict[str, Any]:
        """Return the object that `pdes run --json` prints."""
        shown = ("seed", "replication", "digest", "warmup", "end", "metrics", "exact", "engine")
        return {"format": JSON_FORMAT} | {
            n: getattr(self, n) for n in (*shown, "notes", "warnings")
        }

    def __repr__(self) -> str:
        return (
            f"<Result {self.digest}: {self.engine['events']:,} events, {len(self.metrics)} metrics>"
        )

    def _repr_html_(self) -> str:
        rows = [
            f"<tr><th>{html.escape(name)}</th>"
            f"<td>{'' if value is None else format(value, '.6g')}</td></tr>"
            for name, value in list(self.metrics.items())[:_MAX_METRICS_SHOWN]
        ]
        remarks = [repr(self)[1:-1], *self.notes, *self.warnings]
        paragraphs = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
        # Without these classes, a notebook typesets whatever lies between two dollar signs.
        start = '<div class="tex2jax_ignore mathjax_ignore">'
        return f"{start}{paragraphs}<table>{''.join(rows)}</table></div>"
