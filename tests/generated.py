"""Models made from a seed, that use everything at once: ties, zero delays, fan-out, hot spots."""

from enum import Enum
from typing import NamedTuple

import numpy as np

import pdes
from pdes.runtime.run import drive
from pdes.runtime.simulation import Simulation


class Colour(Enum):
    RED = 0
    BLUE = 5


class Token(NamedTuple):
    serial: int
    born: float
    colour: Colour


class Seen(NamedTuple):
    what: int
    serial: int
    check: int


class Shelf(pdes.Part):
    stock: int
    tokens: pdes.Queue[Token]

    def put(self, token: Token) -> None:
        self.stock += 1
        self.tokens.append(token)
        if len(self.tokens) > 5:
            del self.tokens[token.serial % 5]


def below(ctx, count):
    return int(ctx.random.random() * count)


class Mixer(pdes.LP):
    neighbours: pdes.Array[int]
    lookaheads: pdes.Array[float]
    grain: float  # Delays are multiples of it, so that a coarse one makes ties.
    fuel: int
    stop_after: int
    check: int
    line: pdes.Queue[Token]
    urgent: pdes.PriorityQueue[int]
    counts: pdes.Map[int, int]
    shelves: pdes.Array[Shelf] = pdes.Array(2)
    timer: pdes.Timer
    present: pdes.Level = pdes.Level(quantiles=[0.5])
    age: pdes.Tally = pdes.Tally(quantiles=[0.9])
    timeouts: pdes.Counter

    def start(self, ctx):
        for serial in range(2):
            ctx.schedule(self.pause(ctx), Mixer.arrive, Token(serial, 0.0, Colour.RED))

    def pause(self, ctx):
        return self.grain * below(ctx, 1 + int(2 / self.grain))

    def note(self, ctx, what, serial):
        self.check = (self.check * 31 + what * 7 + serial) % 1_000_003
        ctx.record(Seen(what, serial, self.check))

    def forward(self, ctx, token):
        link = below(ctx, len(self.neighbours))
        delay = self.lookaheads[link] + (self.pause(ctx) if below(ctx, 3) else 0.0)
        ctx.send(self.neighbours[link], delay, Mixer.arrive, token, priority=below(ctx, 3) - 1)

    @pdes.event
    def arrive(self, ctx, token: Token):
        self.note(ctx, 1, token.serial)
        self.age.add(ctx.now - token.born)
        self.shelves[token.serial % 2].put(token)
        self.counts[self.check % 23] = self.counts.get(self.check % 23, 0) + 1
        if token.serial % 23 in self.counts:
            self.check += self.counts.pop(token.serial % 23)
        self.urgent.push(below(ctx, 4) * 1.0, self.check)
        self.line.append(token)
        self.present.set(len(self.line))
        choice = below(ctx, 8)
        if choice == 0:
            self.check += ctx.cancel(self.timer)
        elif ctx.pending(self.timer) and choice < 3:
            self.timer = ctx.reschedule(self.timer, self.pause(ctx))
        elif not ctx.pending(self.timer):
            self.timer = ctx.schedule(self.pause(ctx), Mixer.expire, self.check, priority=1)
        if self.fuel > 0:
            self.fuel -= 1
            self.forward(ctx, Token(self.check, ctx.now, Colour.BLUE if choice else Colour.RED))
            if choice == 7:
                self.forward(ctx, token._replace(serial=token.serial + 1))

    @pdes.event
    def expire(self, ctx, serial: int):
        self.note(ctx, 2, serial + len(self.shelves[0].tokens) + self.shelves[1].stock)
        self.timeouts.add(1)
        if self.urgent:
            self.check += self.urgent.pop()
        ctx.log(f"expired with {len(self.line)} in line at {ctx.now:.2f}")
        self.stop_after -= 1
        if self.stop_after == 0:
            ctx.stop()

    def crowded(self):
        return len(self.line) > 6

    @pdes.event(when=crowded)
    def thin(self, ctx):
        token = self.line.popleft() if self.check % 2 else self.line.pop()
        self.note(ctx, 3, token.serial + (token.colour == Colour.BLUE))
        self.present.set(len(self.line))


class PlainMixer(Mixer, compiled=False):
    history: list[str]
    tally: dict[str, int]

    def note(self, ctx, what, serial):
        super().note(ctx, what, serial)
        self.history = [*self.history[-3:], f"{what}:{serial}"]
        self.tally[self.history[0][0]] = self.tally.get(self.history[0][0], 0) + 1


def specification(seed, *, zero_lookahead=False, stop=False, size=None):
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(2, 40))
    hot = rng.random() < 0.5
    choices = [0.0, 0.0, 0.5] if zero_lookahead else [0.25, 0.5, 1.0]
    neighbours = [
        sorted({*rng.integers(0, size, rng.integers(1, 5)).tolist(), *([0] if hot else [])})
        for _ in range(size)
    ]
    return {
        "neighbours": neighbours,
        "lookaheads": [rng.choice(choices, len(row)).tolist() for row in neighbours],
        "grain": [float(rng.choice([0.5, 0.25, 0.001]))] * size,
        "fuel": rng.integers(20, 60, size).tolist(),
        "stop_after": rng.integers(4, 12, size).tolist() if stop else [0] * size,
    }


def build(seed=0, *, plain=False, until=40.0, **options):
    """With `plain`, the second half of the LPs are plain Python."""
    fields = specification(seed, **options)
    size = len(fields["fuel"])
    model = pdes.Model(until=until, warmup=0.75, stoppable=options.get("stop", False))
    halves = {"left": slice(0, size // 2), "right": slice(size // 2, size)}
    for name, half in halves.items():
        cls = PlainMixer if plain and name == "right" else Mixer
        init = {field: values[half] for field, values in fields.items()}
        model.add(name, cls, count=len(init["fuel"]), init=init)
    sources = [lp for lp, row in enumerate(fields["neighbours"]) for _ in row]
    model.connect(
        sources,
        np.concatenate(fields["neighbours"]),
        lookahead=np.concatenate(fields["lookaheads"]),
    )
    return model


def outcome(result):
    """Everything that the invariant covers."""
    rows = result.records("Seen").to_numpy().tolist()
    return result.digest, result.metrics, result.end, result.engine["events"], result.logs, rows


def on_ranks(model, seed, ranks, **options):
    partition = np.random.default_rng(seed).integers(0, ranks, model._size)
    options = {"partition": partition if seed % 2 else "metis"} | options
    options |= {"seed": seed, "ranks": ranks, "transport": "in-process", "timing": seed}
    return drive(model, Simulation.finish, **options)
