"""Random processes that use every form of flow, as the source of an LP class.

The same generators, run by Python itself under `plain_scheduler`, say what they must do.
"""

import importlib.util
import random
import sys
from textwrap import indent

HEAD = '''"""PYTEST_DONT_REWRITE"""
from typing import NamedTuple
import pdes

class Seen(NamedTuple):
    where: int
    check: int

class Pair(NamedTuple):
    count: int
    time: float

class Shop(pdes.LP):
    desk: pdes.Resource = pdes.Resource(2)
    tool: pdes.Resource = pdes.Resource(1, preemptive=True)
    bays: pdes.Array[pdes.Resource] = pdes.Array(2, of=pdes.Resource(1))
    shelf: pdes.Store[int] = pdes.Store(3)
    tank: pdes.Container = pdes.Container(10.0, 4.0)
    bell: pdes.Signal
    victim: pdes.Process
    size: int
    check: int

    def start(self, ctx):
        ctx.schedule(self.pause(ctx), Shop.tick)

    @pdes.event
    def tick(self, ctx):
        choice = self.below(ctx, 8)
        if choice == 0:
            self.bell.fire()
        elif choice == 1 and ctx.alive(self.victim):
            ctx.interrupt(self.victim, self.check % 5)
        elif choice == 2:
            self.desk.resize(self.below(ctx, 4))
        elif choice == 3:
            ctx.send((ctx.id + 1) % self.size, 0.5 + self.pause(ctx), Shop.life0, choice)
        elif choice == 4:
            self.victim = ctx.spawn(Shop.life0, self.check % 7)
        else:
            self.victim = ctx.spawn(Shop.life1, self.check % 7)
        ctx.schedule(self.pause(ctx), Shop.tick)

    def below(self, ctx, count):
        return int(ctx.random.random() * count)

    def pause(self, ctx):
        return 0.5 * self.below(ctx, 4)

    def note(self, ctx, where, value):
        self.check = (self.check * 31 + where * 7 + value) % 1_000_003
        state = self.desk.count + 3 * self.tool.waiting + 7 * len(self.shelf) + int(self.tank.level)
        state += 100 * (3 in self.shelf)
        ctx.record(Seen(where, self.check + state))

    @pdes.process
    def errand(self, ctx, n: int):
        yield ctx.timeout(self.pause(ctx))
        return Pair(n + 1, ctx.now)
'''

WAITS = [
    "yield ctx.timeout(self.pause(ctx))",
    "a += yield self.shelf.get()",
    "yield self.shelf.put(a % 9)",
    "yield self.shelf.put(b % 9) | ctx.timeout(1.0)",
    "yield self.tank.get(1.0 + a % 3) | self.bell.wait() | ctx.timeout(2.0)",
    "yield self.tank.put(1.0 + b % 4) & ctx.timeout(0.5) | ctx.timeout(3.0)",
    "get = self.shelf.get()\nyield get | ctx.timeout(1.5)\na += get.value if get.triggered else 50",
    "odd = self.shelf.get(where=lambda item: item % 2 == a % 2)\nyield odd | ctx.timeout(2.0)\n"
    "b += odd.value if odd.triggered else 60",
    "self.check += (yield ctx.spawn(Shop.errand, a % 5)).count",
    "child = ctx.spawn(Shop.errand, b % 3)\nyield ctx.timeout(1.0)\n"
    "b += int((yield child).time) if a % 2 else 1",
    "with self.bays[0].request() as left, self.bays[1].request() as right:\n"
    "    yield left | right\n    a += left.triggered + 2 * right.triggered\n"
    "    yield ctx.timeout(1.0)",
    "bay = self.bays[a % 2]\nyield ctx.timeout(0.5)\nb += bay.count",
    "with self.desk.request() as polled:\n    for _ in range(3):\n"
    "        yield polled | ctx.timeout(0.5)\n        if polled.triggered:\n            break",
]
LOOPS = [
    "for {i} in range(a % 3):",
    "for {i} in (3, 5):",
    "for {i}, _item in enumerate(range(4, 0, -2), 1):",
    "for {i} in reversed(range(2)):",
]


class Writer:
    def __init__(self, seed):
        self.random, self.count = random.Random(seed), 0

    def block(self, depth, **where):
        statements = [self.statement(depth, **where) for _ in range(self.random.randint(1, 2))]
        return indent("\n".join(statements), "    ")

    def statement(self, depth, *, loop=False, holds=False, helper=False):
        pick, self.count = self.random.choice, self.count + 1
        n, where = self.count, {"loop": loop, "holds": holds, "helper": helper}
        note = f"self.note(ctx, {n}, a + b)"
        simple = [f"{pick(WAITS)}\n{note}"] * 4 + [f"if b % 5 == 0:\n    return{' a' * helper}"]
        simple += [f"if a % 2:\n    {pick(['break', 'continue'])}"] * 2 * loop
        simple += [f"b = a + (yield from self.helper(ctx, b % 7, extra={n}))\n{note}"] * (
            not helper
        )
        simple += [f"yield ctx.move((ctx.id + 1) % self.size, 0.5)\n{note}"] * (not holds)
        if depth == 0 or self.random.random() < 0.25:
            return pick(simple)

        def body(**changes):
            return self.block(depth - 1, **where | changes)

        match pick(["if", "for", "with", "except", "finally", "unbound"]):
            case "if":
                return f"if (a + b) % 2:\n{body()}\nelse:\n{body()}"
            case "for":
                head = pick(LOOPS).format(i=f"i{n}")
                return f"{head}\n    a += i{n}\n{body(loop=True)}\nelse:\n    {note}"
            case "with":
                request = f"self.{pick(['desk', 'tool'])}.request(priority=a % 3) as turn{n}"
                return f"with {request}:\n    yield turn{n}\n    {note}\n{body(holds=True)}"
            case "except":
                again = "\n    if a % 3 == 0:\n        raise"
                caught = (
                    f"except pdes.Interrupt as error{n}:\n{body()}\n    a += error{n}.cause + 1"
                )
                return f"try:\n{body()}\n{caught}{again}\nelse:\n    {note}"
            case "finally":
                return f"try:\n{body()}\nfinally:\n    {note}\n{body(loop=False)}"
            case _:
                maybe = f"flag{n} = a % 2 == 0\nif flag{n}:\n    late{n} = Pair(a, ctx.now)"
                return f"{maybe}\nif True:\n{body()}\nif flag{n}:\n    b += late{n}.count"


def source(seed, depth=2):
    writer, methods = Writer(seed), []
    for name in ("life0", "life1"):
        body = indent(f"try:\n{writer.block(depth)}\n{writer.block(depth)}", "    ")
        methods.append(
            f"@pdes.process\ndef {name}(self, ctx, a: int):\n    b = self.check % 11\n{body}\n"
            "    except pdes.Interrupt as error:\n        self.note(ctx, 0, error.cause + 1)"
        )
    body = writer.block(depth - 1, helper=True, holds=True)
    methods.append(
        f"def helper(self, ctx, a, b=1, extra=0):\n    yield ctx.timeout(0.0)\n{body}\n"
        "    return a + extra"
    )
    text = indent("\n\n".join(methods), "    ")
    return f"{HEAD}\n{text}\n\nclass PlainShop(Shop, compiled=False):\n    pass\n"


def module_of(seed, folder, depth=2):
    path = folder / f"shop_{seed}.py"
    path.write_text(source(seed, depth))
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = sys.modules[path.stem] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module
