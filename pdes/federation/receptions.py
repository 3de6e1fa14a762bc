"""The SimPy event of `Port.receive`, which keeps a value only if a process gets to see it.

A store's `get` takes a value even when nobody waits for it any more, so the value is lost. Here the
lists of callbacks of a reception, and of the conditions around it, notice when the last waiter has
gone. The event is then put back as it was before it was asked, until it is waited for again.
"""

from collections import deque
from heapq import heapify, heappop, heappush
from typing import Any, Self

import simpy
from simpy.events import PENDING, Condition

_Numbered = tuple[int, Any]  # A value, after its place in the order of arrival.


class Mailbox:
    """One topic's values that wait for a reception, or its receptions that wait for a value."""

    def __init__(self, env: simpy.Environment) -> None:
        self.env, self._arrived = env, 0
        self.values: list[_Numbered] = []  # A heap, since values can come back.
        self.line = deque[Reception]()

    def receive(self) -> "Reception":
        return Reception(self)

    def put(self, value: Any) -> None:
        self._arrived += 1
        self.offer((self._arrived, value))

    def offer(self, numbered: _Numbered) -> None:
        if self.line:
            self.line.popleft()._take(numbered)
        else:
            heappush(self.values, numbered)


class _Waiters(list[Any]):
    """An event's callbacks."""

    __slots__ = ("event", "is_withdrawn")
    event: Any
    is_withdrawn: bool

    @classmethod
    def watch(cls, event: Any) -> Self:
        event.callbacks = waiters = cls(event.callbacks)
        waiters.event, waiters.is_withdrawn = event, False
        return waiters

    def append(self, callback: Any) -> None:
        list.append(self, callback)
        if (condition := _condition_of(callback)) not in (None, self.event):
            self.event._waiters = self  # SimPy drops `callbacks` once it has called them.
            if not isinstance(condition.callbacks, _Waiters):
                _ConditionWaiters.watch(condition)
        if self.is_withdrawn:
            self.is_withdrawn = False
            self.ask()

    def remove(self, callback: Any) -> None:
        list.remove(self, callback)
        self.withdraw_if_unwanted()

    def ask(self) -> None:
        raise NotImplementedError

    def withdraw_if_unwanted(self) -> None:
        raise NotImplementedError

    def untrigger(self) -> None:
        event = self.event
        if event.triggered and not event.processed:
            queue = event.env._queue
            queue[:] = [entry for entry in queue if entry[-1] is not event]
            heapify(queue)
        event.callbacks, event._value, self.is_withdrawn = self, PENDING, True


def _condition_of(callback: Any) -> Any:
    owner = getattr(callback, "__self__", None)
    return owner if isinstance(owner, Condition) else None


class _ReceptionWaiters(_Waiters):
    __slots__ = ()

    def ask(self) -> None:
        mailbox = self.event._mailbox
        if mailbox.values:
            self.event._take(heappop(mailbox.values))
        else:
            mailbox.line.append(self.event)

    def withdraw_if_unwanted(self) -> None:
        reception = self.event
        if not self and reception.triggered:
            self.untrigger()
            reception._mailbox.offer(reception._numbered)
        elif not self:
            reception.cancel()


class _ConditionWaiters(_Waiters):
    """Their first is the condition's own, which builds its value."""

    __slots__ = ()

    def remove(self, callback: Any) -> None:
        list.remove(self, callback)
        # An outer condition that has been met shows what has happened, and lets go of the rest.
        if _condition_of(callback) is None:
            self.withdraw_if_unwanted()

    def ask(self) -> None:
        condition = self.event
        for event in condition._events:
            if event.processed:
                condition._check(event)
            else:
                event.callbacks.append(condition._check)

    def withdraw_if_unwanted(self) -> None:
        condition = self.event
        if len(self) > 1 or self.is_withdrawn or (condition.triggered and not condition.ok):
            return
        self.untrigger()
        condition._count = 0
        for event in condition._events:
            waiters = getattr(event, "_waiters", event.callbacks)
            if waiters and condition._check in waiters:
                list.remove(waiters, condition._check)
                if isinstance(waiters, _Waiters):
                    waiters.withdraw_if_unwanted()


class Reception(simpy.Event):
    """What `Port.receive` returns. Like a store's `get`, it has `cancel` and works with `with`."""

    def __init__(self, mailbox: Mailbox) -> None:
        self.env, self._mailbox, self.callbacks = mailbox.env, mailbox, []
        _ReceptionWaiters.watch(self).ask()

    def _take(self, numbered: _Numbered) -> None:
        self._numbered = numbered
        self.succeed(numbered[1])

    def cancel(self) -> None:
        """Stop waiting for a value, unless it has come."""
        waiters: Any = self.callbacks
        if not (self.triggered or waiters.is_withdrawn):
            waiters.is_withdrawn = True
            self._mailbox.line.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.cancel()
