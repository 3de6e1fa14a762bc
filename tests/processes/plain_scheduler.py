"""The manual's rules for processes, with real generators and lists. It shares no code with pdes."""

import heapq
import math
from collections import deque
from contextlib import suppress
from types import SimpleNamespace

from reference import stream

from pdes import Interrupt


class Wait:
    value = None

    def __or__(self, other):
        return Joined(self, other, any)

    def __and__(self, other):
        return Joined(self, other, all)

    def poll(self, first):
        return self.triggered

    def leaves(self):
        return [self]

    def conclude(self, won):
        pass


class Joined(Wait):
    def __init__(self, left, right, rule):
        self.parts, self.rule = (left, right), rule

    @property
    def triggered(self):
        return self.rule(part.triggered for part in self.parts)

    def poll(self, first):
        if self.rule is all:
            return all([part.poll(first) for part in self.parts])  # noqa: C419  Both must look.
        for part, other in (self.parts, self.parts[::-1]):
            if part.poll(first):
                other.conclude(False)
                return True
        return False

    def leaves(self):
        return [] if self.triggered else [leaf for part in self.parts for leaf in part.leaves()]

    def conclude(self, won):
        left = won and (self.rule is all or self.parts[0].triggered)
        self.parts[1].conclude(won and (self.rule is all or not left))
        self.parts[0].conclude(left)


class Timeout(Wait):
    def __init__(self, run, delay):
        self.run, self.due = run, run.now + delay
        run.process.rung = None if delay == 0 else run.process.rung

    @property
    def triggered(self):
        return self.due < self.run.now or self.due == self.run.now == self.run.process.rung


class Firing(Wait):
    def __init__(self, signal):
        self.signal, self.count = signal, signal.count

    @property
    def triggered(self):
        return self.signal.count > self.count


class Signal:
    def __init__(self, run):
        self.run, self.count, self.watchers = run, 0, []

    def wait(self):
        return Firing(self)

    def fire(self):
        self.count += 1
        for process in list(self.watchers):
            self.run.wake(process)


class Claim(Wait):
    def __init__(self, supply, kind, amount, item=None, where=None):
        self.supply, self.kind, self.amount, self.value, self.where = (
            supply,
            kind,
            amount,
            item,
            where,
        )
        self.run, self.owner = supply.run, supply.run.process
        self.run.serial += 1
        self.serial, self.state, self.sure, self.watched = self.run.serial, "new", False, False
        supply.offer(self)

    @property
    def triggered(self):
        return self.state in ("held", "done")

    def met(self, state):
        self.state = state
        if self.watched:
            self.run.wake(self.owner)

    def poll(self, first):
        if first and self.state == "withdrawn":
            self.supply.offer(self)
        if self.where and self.state == "waiting":
            self.supply.choose(self)
        return self.triggered

    def conclude(self, won):
        self.watched = False
        if won:
            self.sure = True
        elif self.state != "withdrawn" and not self.sure:
            self.supply.withdraw(self)

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if kind is not GeneratorExit:
            self.supply.withdraw(self, "done")


class Resource:
    def __init__(self, run, capacity, preemptive=False):
        self.run, self.capacity, self.preemptive = run, capacity, preemptive
        self.holders, self.line = [], []

    count = property(lambda self: len(self.holders))
    waiting = property(lambda self: len(self.line))

    def request(self, priority=0):
        return Claim(self, "request", priority)

    def offer(self, claim):
        weaker = [c for c in self.holders if c.amount < claim.amount and c.owner is not claim.owner]
        if self.count >= self.capacity and self.preemptive and weaker:
            victim = min(weaker, key=lambda each: (each.amount, -each.serial))
            victim.state, victim.sure = "done", True
            self.holders.remove(victim)
            self.run.interrupt(victim.owner, -1)
            self.holders.append(claim)
            claim.met("held")
            return
        claim.state = "waiting"
        self.line.append(claim)
        self.resize(self.capacity)

    def resize(self, capacity):
        self.capacity = capacity
        self.line.sort(key=lambda each: (-each.amount, each.serial))
        while self.line and self.count < capacity:
            self.holders.append(self.line.pop(0))
            self.holders[-1].met("held")

    def withdraw(self, claim, once_held="withdrawn"):
        if claim in self.holders:
            self.holders.remove(claim)
            claim.state, claim.sure = once_held, once_held == "done"
            self.resize(self.capacity)
        elif claim in self.line:
            self.line.remove(claim)
            claim.state = "withdrawn"


class Stock:
    """A container, or with `items` a store."""

    def __init__(self, run, capacity, level=0.0, items=None):
        self.run, self.capacity, self.level, self.items = run, capacity, level, items
        self.lines, self.chooser, self.puts = {"get": [], "put": []}, None, 0

    def __len__(self):
        return len(self.items)

    def __contains__(self, item):
        return any(put.value == item for put in self.items)

    def put(self, what):
        return Claim(self, "put", what) if self.items is None else Claim(self, "put", 1, what)

    def get(self, amount=1, where=None):
        claim = Claim(self, "get", amount, where=where)
        claim.poll(False)
        return claim

    def fits(self, claim):
        after = self.level + (claim.amount if claim.kind == "put" else -claim.amount)
        return 0 <= after <= self.capacity

    def transfer(self, claim, position=0):
        self.leave(claim)
        self.level += claim.amount if claim.kind == "put" else -claim.amount
        if self.items is not None and claim.kind == "put":
            self.items.append(claim)
            self.puts = claim.mark = self.puts + 1
        elif self.items is not None:
            claim.source, claim.mark = self.items.pop(position), position
            claim.value = claim.source.value
        claim.met("done")

    def leave(self, claim):
        self.lines[claim.kind].remove(claim)
        self.chooser = None if self.chooser is claim else self.chooser

    def serve_later(self):
        if any(self.lines.values()) and not any(each is self for each in self.run.unserved):
            self.run.unserved.append(self)

    def serve(self):
        while True:
            for claim in list(self.lines["get"]):
                if self.chooser or not self.fits(claim):
                    break
                if not claim.where:
                    self.transfer(claim)
                elif claim.watched and claim.mark != self.puts:
                    self.chooser = claim
                    self.run.wake(claim.owner)
            if not (self.lines["put"] and self.fits(self.lines["put"][0])):
                return
            self.transfer(self.lines["put"][0])

    def offer(self, claim):
        if any(each is self for each in self.run.unserved):
            self.serve()
        line, claim.state, claim.mark = self.lines[claim.kind], "waiting", None
        line.append(claim)
        line.sort(key=lambda each: each.serial)
        if len(line) == 1 and not claim.where and self.fits(claim):
            self.transfer(claim)
            self.serve_later()
        elif len(line) > 1 and not claim.where:
            self.serve()

    def choose(self, claim):
        if self.chooser in (None, claim) and claim.mark != self.puts:
            found = [n for n, put in enumerate(self.items) if claim.where(put.value)]
            if found:
                self.transfer(claim, found[0])
            else:
                claim.mark, self.chooser = self.puts, None
            self.serve_later()

    def withdraw(self, claim):
        level = self.level + (claim.amount if claim.kind == "get" else -claim.amount)
        is_store, is_put = self.items is not None, claim.kind == "put"
        if claim.state == "waiting":
            self.leave(claim)
        elif not 0 <= level <= self.capacity or (
            is_store and is_put and (self.items[-1] is not claim or claim.mark != self.puts)
        ):
            claim.sure = True
        else:
            self.level = level
            if is_store and is_put:
                self.items.pop()
            elif is_store:
                self.items.insert(claim.mark, claim.source)
                self.puts += 1
        claim.state = "done" if claim.sure else "withdrawn"
        self.serve_later()


class Process(Wait):
    def __init__(self, run, function, arguments):
        self.lp, self.triggered, self.state, self.wait = run.id, False, "ready", None
        self.watchers, self.interrupts, self.watching, self.timer, self.rung = (
            [],
            deque(),
            [],
            None,
            None,
        )
        self.generator = function(Here(run), run, *arguments)
        run.generators.append(self.generator)


class Here:
    """`self`, which is whichever LP is running. A part that is kept across a move follows too."""

    def __init__(self, run, index=None):
        vars(self).update(run=run, index=index)

    def __getattr__(self, name):
        lp = self.run.lps[self.run.id]
        if name == "bays":
            return [Here(self.run, index) for index in range(2)]
        member = getattr(lp if self.index is None else lp.bays[self.index], name, None)
        return getattr(self.run.cls, name).__get__(self) if member is None else member

    def __setattr__(self, name, value):
        setattr(self.run.lps[self.run.id], name, value)


class Run:
    """It is also `ctx`."""

    def __init__(self, cls, size, seed, until):
        self.cls, self.heap, self.live, self.sent, self.rows = cls, [], {}, [0] * size, []
        self.now, self.depth, self.serial, self.process = 0.0, -1, 0, None
        self.ready, self.unserved, self.generators = deque(), [], []
        self.lps = [self.shop(size) for _ in range(size)]
        streams = [stream(seed, number) for number in range(size)]
        for self.id, self.random in enumerate(streams):
            cls.start(Here(self), self)
        while self.heap and self.heap[0][0] < until:
            if (key := heapq.heappop(self.heap)) in self.live:
                self.id, action = self.live.pop(key)
                self.now, self.depth, self.random = key[0], key[1], streams[self.id]
                action()
                self.drain()
        rows, self.rows, self.process = self.rows, [], SimpleNamespace(rung=None)
        for generator in self.generators:  # Or their `finally` blocks would run at some later time.
            while generator.gi_frame:
                with suppress(Exception):
                    generator.close()
        self.rows = rows

    def shop(self, size):
        return SimpleNamespace(
            desk=Resource(self, 2),
            tool=Resource(self, 1, True),
            bays=[Resource(self, 1), Resource(self, 1)],
            shelf=Stock(self, 3, items=[]),
            tank=Stock(self, 10.0, 4.0),
            bell=Signal(self),
            victim=False,
            size=size,
            check=0,
        )

    def post(self, to, time, action):
        self.sent[self.id] += 1
        key = (time, self.depth + 1 if time == self.now else 0, self.id, self.sent[self.id])
        heapq.heappush(self.heap, key)
        self.live[key] = to, action
        return key

    def schedule(self, delay, event):
        self.post(self.id, self.now + delay, lambda: event(Here(self), self))

    def send(self, to, delay, process, *arguments):
        self.post(to, self.now + delay, lambda: self.spawn(process, *arguments))

    def record(self, row):
        self.rows.append([self.now, self.id, *row])

    def spawn(self, function, *arguments):
        self.ready.append(Process(self, function, arguments))
        return self.ready[-1]

    def timeout(self, delay):
        return Timeout(self, delay)

    def move(self, to, delay):
        return to, delay

    def alive(self, process):
        return bool(process) and not process.triggered

    def interrupt(self, process, cause):
        process.interrupts.append(cause)
        self.wake(process)

    def wake(self, process):
        if process.state == "waiting":
            process.state = "ready"
            self.ready.append(process)

    def drain(self):
        while True:
            self.process = None
            while self.unserved:
                self.unserved.pop(0).serve()
            if not self.ready:
                return
            self.step(self.ready.popleft())

    def ring(self, process):
        process.rung = self.now
        self.step(process)

    def step(self, process):
        self.process, process.state, wait, first = process, "running", process.wait, False
        self.live.pop(process.timer, None)
        while process.watching:
            process.watching.pop().remove(process)
        error = Interrupt(process.interrupts.popleft()) if wait and process.interrupts else None
        while error or not isinstance(wait, tuple):
            if isinstance(wait, Wait):
                if not error and not wait.poll(first):
                    break
                wait.conclude(not error)
            try:
                value = wait.value if isinstance(wait, Wait) else None
                wait = process.generator.throw(error) if error else process.generator.send(value)
            except StopIteration as end:
                process.triggered, process.value = True, end.value
                for watcher in list(process.watchers):
                    self.wake(watcher)
                return
            error, first = None, True
        self.suspend(process, wait)

    def suspend(self, process, wait):
        process.wait, process.state = wait, "waiting"
        if isinstance(wait, tuple) and not process.interrupts:
            process.triggered, moved = True, Process(self, lambda *_: process.generator, ())
            self.post(wait[0], self.now + wait[1], lambda: self.ready.append(moved))
            return
        due = math.inf
        for leaf in wait.leaves() if isinstance(wait, Wait) else ():
            if isinstance(leaf, Claim):
                leaf.watched = True
            elif isinstance(leaf, Timeout) and not leaf.triggered and leaf.due < due:
                self.live.pop(process.timer, None)
                due, process.timer = (
                    leaf.due,
                    self.post(self.id, leaf.due, lambda: self.ring(process)),
                )
            elif not isinstance(leaf, Timeout) and not leaf.triggered:
                watchers = leaf.signal.watchers if isinstance(leaf, Firing) else leaf.watchers
                watchers.append(process)
                process.watching.append(watchers)
        if process.interrupts:
            self.wake(process)
