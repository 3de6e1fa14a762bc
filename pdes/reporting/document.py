"""What a report is made of. Its strings are plain text, which `page` alone turns into markup."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PLOTTED = 6
"""How many metrics, series or settings get plots of their own, unless they are asked for."""


class Table(NamedTuple):
    """The first `left` columns are words, and the others figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1


class Plot(NamedTuple):
    """A figure that is drawn only when it is wanted. `name` is its key in `Report.figures`."""

    name: str
    draw: Callable[["Axes"], None]
    height: float = 3.2  # inches


class Section(NamedTuple):
    title: str
    blocks: Sequence[str | Table | Plot]


@dataclass
class Document:
    title: str
    summary: list[str]
    warnings: list[str]
    sections: list[Section] = field(default_factory=list)

    def add(self, title: str, about: str, blocks: Sequence[str | Table | Plot]) -> None:
        """Add a section, unless it has nothing to show."""
        if kept := [b for b in blocks if b and not (isinstance(b, Table) and not b.rows)]:
            self.sections.append(Section(title, [about, *kept] if about else kept))

    def __post_init__(self) -> None:
        """Refuse remarks that are not text, as those of a damaged manifest may be."""
        for remark in (*self.summary, *self.warnings):
            if not isinstance(remark, str):
                raise TypeError(f"{remark!r} is not text")


def left_out(shown: int, total: int, what: str) -> str:
    """Say that a limit has cut something short, if it has."""
    return f"Shown: {shown:,} of the {total:,} {what}." if shown < total else ""
