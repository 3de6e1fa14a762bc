"""Users of a timesharing system think, type a command key by key, and receive the reply.

Each user is an LP with one pending event, and the delays differ a thousandfold. With many users
this is the classic load on an event list. Nobody interacts, so it splits over any number of ranks.
"""

import pdes
from pdes.model.structs.stored_names import stored_as
from pdes.models import parameter_checks


@stored_as("User")
class User(pdes.LP):
    think_low: float
    think_high: float
    keystroke_low: float
    keystroke_high: float
    command_low: int
    command_high: int
    reply_low: int
    reply_high: int
    character_time: float

    commands: pdes.Counter = pdes.Counter(rate=True)
    thinking: pdes.Level

    def start(self, ctx: pdes.Context) -> None:
        self.think(ctx)

    def think(self, ctx: pdes.Context) -> None:
        self.thinking.set(1)
        ctx.schedule(ctx.random.uniform(self.think_low, self.think_high), User.begin_command)

    @pdes.event
    def begin_command(self, ctx: pdes.Context) -> None:
        self.thinking.set(0)
        keys = ctx.random.integers(self.command_low, self.command_high + 1)
        ctx.schedule(self.keystroke_time(ctx), User.strike_key, keys)

    @pdes.event
    def strike_key(self, ctx: pdes.Context, keys: int) -> None:
        if keys > 1:
            ctx.schedule(self.keystroke_time(ctx), User.strike_key, keys - 1)
        else:
            characters = ctx.random.integers(self.reply_low, self.reply_high + 1)
            ctx.schedule(self.character_time, User.receive, characters)

    @pdes.event
    def receive(self, ctx: pdes.Context, characters: int) -> None:
        if characters > 1:
            ctx.schedule(self.character_time, User.receive, characters - 1)
        else:
            self.commands.add()
            self.think(ctx)

    def keystroke_time(self, ctx: pdes.Context) -> float:
        return ctx.random.uniform(self.keystroke_low, self.keystroke_high)


def build(
    *,
    users: int = 100,
    think_low: float = 0.0,
    think_high: float = 10.0,
    keystroke_low: float = 0.15,
    keystroke_high: float = 0.35,
    command_low: int = 5,
    command_high: int = 15,
    reply_low: int = 50,
    reply_high: int = 300,
    characters_per_second: float = 120.0,
) -> pdes.Model:
    parameter_checks.positive(users=users, characters_per_second=characters_per_second)
    parameter_checks.positive(command_low=command_low, reply_low=reply_low)
    model = pdes.Model(until=1000.0, warmup=100.0)
    group = model.add("users", User, count=users)
    group.set(character_time=1 / characters_per_second)
    for ends in (
        {"think_low": think_low, "think_high": think_high},
        {"keystroke_low": keystroke_low, "keystroke_high": keystroke_high},
        {"command_low": command_low, "command_high": command_high},
        {"reply_low": reply_low, "reply_high": reply_high},
    ):
        parameter_checks.rising(**ends)
        group.set(**ends)

    # Each user repeats one cycle, so the long-run figures follow from its mean length.
    thinking = (think_low + think_high) / 2
    typing = (command_low + command_high) / 2 * (keystroke_low + keystroke_high) / 2
    cycle = thinking + typing + (reply_low + reply_high) / 2 / characters_per_second
    model.exact.update({"users.commands": users / cycle, "users.thinking": thinking / cycle})
    return model
