"""Leemis and Park's ttr: users of a timesharing system think, type and receive.

The users share four streams, so the order of all their events decides who gets which number. That
makes them one LP. `classroom/timesharing.py` is the same system with an LP for each user.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks
from pdes.models.books.generators import LeemisParkStream, warn_if_reseeded

MAX_USERS = 32_767  # a user's number is the priority of that user's events
USERS_IN_METRICS = 20


class Phase(IntEnum):
    THINKING = 1
    TYPING = 2
    RECEIVING = 3


class User(NamedTuple):
    next_event: float
    phase: Phase
    counter: int  # keystrokes or characters to go


@stored_as("Terminals")
class Terminals(pdes.LP):
    horizon: float
    think_low: float
    think_high: float
    keystroke_low: float
    keystroke_high: float
    command_low: int
    command_high: int
    reply_low: int
    reply_high: int
    character_time: float
    thoughts: LeemisParkStream
    keystrokes: LeemisParkStream
    commands: LeemisParkStream
    replies: LeemisParkStream
    users: pdes.Array[User]
    events: pdes.Counter

    def start(self, ctx: pdes.Context) -> None:
        for user in range(len(self.users)):
            self.enter(ctx, user, Phase.THINKING, 0)

    @pdes.event
    def act(self, ctx: pdes.Context, user: int) -> None:
        self.events.add()
        phase, left = self.users[user].phase, self.users[user].counter - 1
        if left > 0:
            self.enter(ctx, user, phase, left)
        elif phase == Phase.THINKING:
            keys = self.commands.equilikely(self.command_low, self.command_high)
            self.enter(ctx, user, Phase.TYPING, keys)
        elif phase == Phase.TYPING:
            characters = self.replies.equilikely(self.reply_low, self.reply_high)
            self.enter(ctx, user, Phase.RECEIVING, characters)
        else:
            self.enter(ctx, user, Phase.THINKING, 0)
        if ctx.now >= self.horizon:  # the book handles one event past its horizon
            ctx.stop()

    def enter(self, ctx: pdes.Context, user: int, phase: Phase, counter: int) -> None:
        if phase == Phase.THINKING:
            delay = self.thoughts.uniform(self.think_low, self.think_high)
        elif phase == Phase.TYPING:
            delay = self.keystrokes.uniform(self.keystroke_low, self.keystroke_high)
        else:
            delay = self.character_time
        self.users[user] = User(ctx.now + delay, phase, counter)
        ctx.schedule(delay, Terminals.act, user, priority=user)

    def finish(self, ctx: pdes.Context) -> None:
        for user in self.users:
            ctx.record(user)


@stored_as("report")
def report(result: pdes.Result, book_seed: int) -> dict[str, float | None]:
    warn_if_reseeded(result, book_seed=book_seed)
    users = result.records("User")
    figures: dict[str, float | None] = {
        "terminals.clock": result.end,
        # The book's event list is an array, which it searches in full for each event.
        "terminals.searches": len(users) * (result.metrics["terminals.events"] or 0),
    }
    for n, user in enumerate(users.head(USERS_IN_METRICS).to_dict("records")):
        figures[f"terminals.next_event[{n}]"] = user["next_event"]
        figures[f"terminals.phase[{n}]"] = Phase[user["phase"]].value
        figures[f"terminals.counter[{n}]"] = user["counter"]
    return figures


def build(
    *,
    users: int = 5,
    horizon: float = 100.0,
    think_low: float = 0.0,
    think_high: float = 10.0,
    keystroke_low: float = 0.15,
    keystroke_high: float = 0.35,
    command_low: int = 5,
    command_high: int = 15,
    reply_low: int = 50,
    reply_high: int = 300,
    characters_per_second: float = 120.0,
    book_seed: int = 123456789,
) -> pdes.Model:
    parameter_checks.within(1, MAX_USERS, users=users)
    parameter_checks.positive(horizon=horizon, characters_per_second=characters_per_second)
    parameter_checks.positive(command_low=command_low, reply_low=reply_low)
    ranges = (
        {"think_low": think_low, "think_high": think_high},
        {"keystroke_low": keystroke_low, "keystroke_high": keystroke_high},
        {"command_low": command_low, "command_high": command_high},
        {"reply_low": reply_low, "reply_high": reply_high},
    )
    model = pdes.Model(stoppable=True, report=partial(report, book_seed=book_seed))
    terminals = model.add("terminals", Terminals, init={"users": pdes.Array(users)})
    terminals.set(horizon=horizon, character_time=1.0 / characters_per_second)
    for ends in ranges:
        parameter_checks.rising(**ends)
        terminals.set(**ends)
    for stream, field in enumerate(["thoughts", "keystrokes", "commands", "replies"]):
        terminals.set(**{f"{field}.state": LeemisParkStream.start(book_seed, stream=stream)})
    return model
