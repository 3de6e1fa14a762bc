"""A small model with every kind of output. It is plain Python, so nothing is compiled for it."""

from typing import NamedTuple

import pdes


class Entry(NamedTuple):
    page: int
    mood: float


class Remark(NamedTuple):
    text: str
    weight: float


class Diarist(pdes.LP, compiled=False):
    pages: int
    secrets: list[int]
    mood: pdes.Tally = pdes.Tally(quantiles=[0.5])
    awake: pdes.Level = pdes.Level(quantiles=[0.25, 0.5])
    visits: pdes.Counter

    def start(self, ctx):
        ctx.record(Remark("born", 1))
        ctx.schedule(1.0, Diarist.write)

    @pdes.event
    def write(self, ctx):
        self.pages += 1
        self.secrets.append(self.pages)
        mood = ctx.random.exponential(1.0)
        self.mood.add(mood)
        self.awake.set(self.pages % 3)
        ctx.record(Entry(self.pages, mood))
        ctx.record(Entry(-self.pages, 0.0))
        ctx.log(f"page {self.pages}")
        ctx.send(ctx.random.integers(0, 5), 1.0 + (mood > 1), Diarist.write)

    def finish(self, ctx):
        self.visits.add(self.pages)
        ctx.record(Remark("done", self.pages / 4))


def report(result):
    result.warn("read")
    rows = result.records(Entry)
    return {"pages": int(result.column("late.pages").sum()), "last": float(rows["mood"].iloc[-2])}


def build(until: float = 8.5):
    model = pdes.Model(until=until, report=report)
    groups = model.add("early", Diarist, count=2), model.add("late", Diarist, count=3)
    model.add("nobody", Diarist, count=0)
    for source in groups:
        for target in groups:
            model.connect_all(source, target, lookahead=1.0)
    model.sample("late.pages", every=2.0)
    return model


def everything(result):
    """Return all of a result that must not depend on how it was run or where it was kept."""
    frames = [result.records(Entry), result.records(Remark), result.series("late.pages")]
    frames += [result.table(group).astype(str) for group in ("early", "late", "nobody")]
    rows = [(frame.to_csv(), list(map(str, frame.dtypes))) for frame in frames]
    return result.digest, result.metrics, result.end, result.engine["events"], result.logs, rows


def interrupt(folder, at=4.5, model=None, **options):
    """Checkpoint at a time, run on a little, and stop as a failed run does."""
    from pdes.runtime.run import drive

    def run(simulation):
        simulation.take_over_checkpoints()
        simulation.advance(at)
        simulation.checkpoint_if_due(lambda: {"at": at}, now=True)
        simulation.advance(at + 2)

    drive(model or build(), run, checkpoint=folder, quiet=True, **options)
