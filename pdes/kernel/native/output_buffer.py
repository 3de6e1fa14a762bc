"""Rows of output, each with the key of its event, until Python collects them."""

from pdes.kernel.native.events import Event
from pdes.kernel.native.vector import Vector
from pdes.model.structs.memory import Struct, view


class Row(Struct):
    event: Event
    lp: int
    form: int
    start: int
    words: int


class Output(Struct):
    rows: Vector[Row]
    data: Vector[int]
    retracted: Vector[int]  # The numbers of rows whose events were undone.
    count: int  # Rows ever written.

    def reserve(self, event: Event, lp: int, form: int, words: int) -> int:
        row = view(Row, self.rows.extend(1))
        row.event.copy_header(event)
        row.lp, row.form, row.start, row.words = lp, form, self.data.size, words
        self.count += 1
        return self.data.extend(words)

    def close(self) -> None:
        self.rows.free()
        self.data.free()
        self.retracted.free()
