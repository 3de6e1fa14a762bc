"""The kernel's own event list under the same workloads, built by the kernel's compiler."""

import numpy as np

from pdes.compiler.views import view_at
from pdes.kernel.native.calendar_queue import CalendarQueue
from pdes.kernel.native.events import DONE, PENDING
from pdes.model.structs.memory import Int16, Pointer, Struct, inline, native
from pdes.model.structs.shapes import struct_shape

from .workloads import CHECKSUM_MODULUS, TAPE, Trial, Workload


class Loops(Struct):
    calendar: CalendarQueue
    tape: Pointer[float]
    first_times: Pointer[float]
    places: Pointer[Int16]

    @native
    def open(self, users: int, tape: int, first_times: int, places: int) -> None:
        self.calendar.open(0, users + 1)
        self.tape.address = tape
        self.first_times.address = first_times
        self.places.address = places

    @native
    def close(self) -> None:
        self.calendar.close(False)

    @inline
    def push(self, user: int, time: float, order: int) -> None:
        slot = self.calendar.pool.take()
        event = self.calendar.pool.at(slot)
        event.time, event.count, event.kind, event.status = time, order, user, PENDING
        event.depth = event.priority = event.sender = event.words = event.target = 0
        self.calendar.push(slot)

    @native
    def fill(self, start: int, stop: int) -> None:
        for user in range(start, stop):
            self.push(user, self.first_times[user], user)

    @native
    def hold(self, start: int, stop: int, checksum: int) -> int:
        for order in range(start, stop):
            slot = self.calendar.first()
            event = self.calendar.pool.at(slot)
            user, now = event.kind, event.time
            event.status = DONE
            self.calendar.pop()
            self.calendar.pool.release(slot)
            self.places[user] += 1
            self.push(user, now + self.tape[self.places[user] % TAPE], order)
            checksum = (checksum * 31 + user) % CHECKSUM_MODULUS
        return checksum


class KernelTrial(Trial):
    def __init__(self, work: Workload) -> None:
        super().__init__(work)
        self._memory = np.zeros(struct_shape(Loops).size, np.uint8)
        self._loops = view_at(Loops, self._memory.ctypes.data)
        self._loops.open(self.users, *(array.ctypes.data for array in self.work))
        self._fill, self._hold = self._loops.fill, self._loops.hold

    def __del__(self) -> None:
        self._loops.close()
