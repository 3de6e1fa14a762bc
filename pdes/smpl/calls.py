"""The calls of smpl as methods of one object."""

import math
from typing import TYPE_CHECKING

from pdes.errors import RunError
from pdes.smpl.event_list import EventList
from pdes.smpl.facilities import Facility, Holder, Waiter
from pdes.smpl.random_numbers import STREAMS, Variates
from pdes.smpl.stopping_rule import BatchMeans
from pdes.smpl.tracing import Tracer

if TYPE_CHECKING:
    from numpy.random import Generator

_GRANTED, _QUEUED = 0, 1
_NO_TOKEN = -1
_REPORT_ROW = "{:<{width}} {:>8} {:>17} {:>18} {:>8} {:>8} {:>8}"
_REPORT_HEADINGS = (
    "FACILITY",
    "UTIL.",
    "MEAN BUSY PERIOD",
    "MEAN QUEUE LENGTH",
    "RELEASE",
    "PREEMPT",
    "QUEUE",
)


class Simulation(Variates):
    """What a C program has for itself: a clock, an event list, facilities and random streams.

    Args:
        rng: A NumPy generator from which to spawn the streams, in place of the book's generator.
    """

    def __init__(self, *, rng: "Generator | None" = None) -> None:
        self._restart(rng)
        self._begin("")

    def _restart(self, rng: "Generator | None") -> None:
        super().__init__(rng)
        self._models_begun = 0
        self._batches: BatchMeans | None = None

    def _begin(self, name: str) -> None:
        self._name = name
        self._events = EventList()
        self._current_event: int | None = None
        self._facilities: dict[Facility, None] = {}  # an ordered set
        self._reset_at = 0.0
        self._tracer = Tracer()

    def smpl(self, monitor: int, name: str, *, rng: "Generator | None" = None) -> None:
        """Begin a model: stream 1 the first time, stream 2 the second, and so on.

        Args:
            monitor: Must be 0, since there is no run-time monitor.
            name: The model's name in the report.
            rng: A NumPy generator to draw from. Nothing is then left of earlier models, so a
                replication depends on it alone.
        """
        if monitor != 0:
            raise RunError("smpl: there is no run-time monitor. Pass 0, and call trace(3) to step.")
        if rng is not None:
            self._restart(rng)
        self._begin(name)
        self.stream(self._models_begun % STREAMS + 1)
        self._models_begun += 1

    # The event list

    def time(self) -> float:
        """Return the clock."""
        return self._events.now

    def schedule(self, event: int, delay: float, token: int) -> None:
        """Schedule an event, after all others of the same time.

        Args:
            event: The event's number, which `cause` will return.
            delay: The time from now, 0 or more.
            token: The number of the customer or job that it concerns.
        """
        if not 0 <= delay < math.inf:
            raise self._error(
                f"schedule: event {event} has the delay {delay}; it must be 0 or more"
            )
        self._events.add(event, delay, token)
        self._show("token {}: schedule event {} for {:.3f}", token, event, self.time() + delay)

    def cause(self) -> tuple[int, int]:
        """Advance the clock to the next event, and return its number and token."""
        if not self._events:
            raise self._error("cause: the event list is empty")
        entry = self._events.pop()
        self._current_event = entry.event
        self._show("token {}: cause event {}", entry.token, entry.event)
        return entry.event, entry.token

    def cancel(self, event: int) -> int:
        """Remove the first entry for an event and return its token, or -1 if there is none.

        Args:
            event: The event's number.
        """
        entry = self._events.remove(lambda entry: entry.event == event)
        if entry is None:
            return _NO_TOKEN
        self._show("token {}: cancel event {}", entry.token, event)
        return entry.token

    # Facilities

    def facility(self, name: str, servers: int) -> Facility:
        """Define a facility, before anything is scheduled, and return it.

        Args:
            name: Its name in the report and the trace.
            servers: How many tokens it can serve at once.
        """
        if self._events.used:
            raise self._error(f"facility: define {name!r} before the first call of schedule")
        if not servers >= 1 or servers != int(servers):
            raise self._error(f"facility: {name!r} needs 1 or more whole servers, not {servers}")
        facility = Facility(name, int(servers))
        self._facilities[facility] = None
        return facility

    def request(self, f: Facility, token: int, priority: float) -> int:
        """Take a server and return 0, or queue and return 1.

        A queued request is not granted later: the current event is caused again, to ask again.

        Args:
            f: What `facility` returned.
            token: Who asks.
            priority: Its place in the queue: higher goes first.
        """
        server = self._own(f).free_server()
        if server is not None:
            f.holders[server] = Holder(token, priority, self.time())
            self._show("token {}: takes {} (queue {})", token, f, len(f.queue))
            return _GRANTED
        if self._current_event is None:
            raise self._error(
                f"request: {f} is busy, and before the first cause there is no event to repeat "
                f"for token {token}"
            )
        f.enqueue(Waiter(token, priority, self._current_event, None), self.time())
        self._show("token {}: queues for {} (queue {})", token, f, len(f.queue))
        return _QUEUED

    def preempt(self, f: Facility, token: int, priority: float) -> int:
        """Request, first displacing the least urgent holder if there is no free server.

        Args:
            f: What `facility` returned.
            token: Who asks.
            priority: It displaces only a holder whose own is lower.
        """
        if self.status(f):
            server, victim = min(f.held(), key=lambda held: held[1].priority)
            if priority > victim.priority:
                self._interrupt(f, server, victim)
        return self.request(f, token, priority)

    def _interrupt(self, f: Facility, server: int, victim: Holder) -> None:
        entry = self._events.remove(lambda entry: entry.token == victim.token)
        if entry is None:
            raise self._error(
                f"preempt: token {victim.token} holds {f} but has no scheduled event to suspend"
            )
        now = self.time()
        f.enqueue(Waiter(victim.token, victim.priority, entry.event, entry.time - now), now)
        f.vacate(server, victim, now)
        f.preemptions += 1
        self._show("token {}: is preempted from {} (queue {})", victim.token, f, len(f.queue))

    def release(self, f: Facility, token: int) -> None:
        """Free a server, and wake the head of the queue.

        Args:
            f: What `facility` returned.
            token: Who holds the server.
        """
        held = self._own(f).held()
        own = next(((server, holder) for server, holder in held if holder.token == token), None)
        if own is None:
            tokens = ", ".join(str(holder.token) for _, holder in held)
            state = f"is held by {tokens}" if held else "is idle"
            raise self._error(f"release: token {token} does not hold {f}, which {state}")
        server, holder = own
        f.vacate(server, holder, self.time())
        self._show("token {}: releases {}", token, f)
        if f.queue:
            self._wake(f, server)

    def _wake(self, f: Facility, server: int) -> None:
        waiter = f.dequeue(self.time())
        if waiter.remaining is None:
            self._events.add_first(waiter.event, waiter.token)
            self._show("token {}: may ask again for {} (queue {})", waiter.token, f, len(f.queue))
        else:
            f.holders[server] = Holder(waiter.token, waiter.priority, self.time())
            self._show("token {}: resumes at {} (queue {})", waiter.token, f, len(f.queue))
            self.schedule(waiter.event, waiter.remaining, waiter.token)

    def status(self, f: Facility) -> int:
        """Return 1 if every server is held, else 0.

        Args:
            f: What `facility` returned.
        """
        return int(self._own(f).free_server() is None)

    def inq(self, f: Facility) -> int:
        """Return the length of the queue.

        Args:
            f: What `facility` returned.
        """
        return len(self._own(f).queue)

    # Measurement

    def U(self, f: Facility) -> float:
        """Return the mean number of busy servers, counting finished spells only.

        Args:
            f: What `facility` returned.
        """
        return self._per_unit_time(self._own(f).busy_time)

    def B(self, f: Facility) -> float:
        """Return the mean busy spell, which a release or a preemption ends.

        Args:
            f: What `facility` returned.
        """
        return self._own(f).busy_time / max(f.releases, 1)

    def Lq(self, f: Facility) -> float:
        """Return the mean queue length, counting up to the queue's last change.

        Args:
            f: What `facility` returned.
        """
        return self._per_unit_time(self._own(f).queue_area)

    def reset(self) -> None:
        """Zero every facility's totals and start a new measurement interval."""
        for facility in self._facilities:
            facility.reset()
        self._reset_at = self.time()

    def report(self) -> None:
        """Print the clock and a row for each facility."""
        print(f"MODEL: {self._name}")
        print(f"TIME: {self.time():.3f}  INTERVAL: {self.time() - self._reset_at:.3f}")
        rows: list[tuple[object, ...]] = [_REPORT_HEADINGS]
        for f in self._facilities:
            means = f"{self.U(f):.4f}", f"{self.B(f):.3f}", f"{self.Lq(f):.3f}"
            rows.append((str(f), *means, f.releases, f.preemptions, f.dequeues))
        width = max(len(str(row[0])) for row in rows)
        for row in rows:
            print(_REPORT_ROW.format(*row, width=width))

    def trace(self, mode: int) -> None:
        """Turn the trace on or off.

        Args:
            mode: 0 is off, 1 runs free, 2 pauses at each screen, and 3 at each message.
        """
        self._tracer.set_mode(mode)

    def init_bm(self, drop: int, size: int) -> None:
        """Begin batch means.

        Args:
            drop: How many of the first observations to leave out.
            size: The observations in each batch.
        """
        self._batches = BatchMeans(drop, size)

    def obs(self, value: float) -> int:
        """Take an observation. Return 1 if it ends a batch that makes the mean precise enough.

        Args:
            value: The observation, a finite number.
        """
        batches = self._begun_batches("obs")
        mean = batches.add(value)
        if mean is None:
            return 0
        self._show("batch {} has mean {:.3f}", batches.count, mean)
        return int(batches.is_precise())

    def civals(self) -> tuple[float, float, int]:
        """Return the grand mean, its 95% half-width and the number of batches."""
        batches = self._begun_batches("civals")
        return *batches.interval(), batches.count

    def _begun_batches(self, call: str) -> BatchMeans:
        if self._batches is None:
            raise self._error(f"{call}: call init_bm first")
        return self._batches

    def _per_unit_time(self, total: float) -> float:
        interval = self.time() - self._reset_at
        return total / interval if interval > 0 else 0.0

    def _own(self, f: Facility) -> Facility:
        if not isinstance(f, Facility) or f not in self._facilities:
            raise self._error(
                f"{f!r} is not a facility of this model. Pass what facility returned after the "
                "latest call of smpl"
            )
        return f

    def _show(self, template: str, *values: object) -> None:
        self._tracer.show(self._events.now, template, *values)

    def _error(self, message: str) -> RunError:
        return RunError(f"{message} (at time {self.time():.3f}).")
