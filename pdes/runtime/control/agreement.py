"""What the ranks of a run agree on: at the start, their model, and at each pause, their status."""

from typing import NamedTuple

from pdes.compiler.handlers import handlers_of
from pdes.errors import InputError, RunError
from pdes.kernel.rank import KernelConfig
from pdes.model.model import Model
from pdes.runtime.checkpoint.description import identity
from pdes.runtime.collective import Collective, first
from pdes.runtime.fingerprint import fingerprint, maths_fingerprint
from pdes.runtime.options import OVERHEAD, RunOptions, options_of
from pdes.runtime.results.committed_output import News

_MATHS_DIFFER = (
    "The ranks' maths libraries disagree, so handlers that call math.log, math.exp or ** may give "
    "results that depend on the partition. pdes.portable has versions that do not."
)


class Status(NamedTuple):
    """What the ranks agree on at a pause."""

    output: News
    events: int
    last_time: float
    latest: float
    checkpoint_due: bool
    terminating: bool
    failure: RunError | None

    def joined(self, other: "Status") -> "Status":
        return Status(
            self.output.joined(other.output),
            self.events + other.events,
            max(self.last_time, other.last_time),
            max(self.latest, other.latest),
            self.checkpoint_due or other.checkpoint_due,
            self.terminating or other.terminating,
            first(self.failure, other.failure),
        )


def require_one_model(
    collective: Collective, model: Model, settings: KernelConfig, options: RunOptions
) -> list[str]:
    """Refuse ranks that were given different work, and return any warnings."""
    if collective.is_one_process or options.launcher is not None:
        return []  # Launched ranks are on one machine, and were all sent one copy.
    classes = dict.fromkeys(group._cls for group in model._groups.values())
    code = (handlers_of(cls).code_hash.semantic for cls in classes)
    names = ["sync", *(name for name in options_of(OVERHEAD) if name != "partition")]
    chosen = identity(settings), [getattr(options, name) for name in names]
    # A copy is spared the fingerprint, which takes as much memory as all the links.
    own = collective.on_all(lambda: (*code, chosen, None if model._is_copy else fingerprint(model)))
    work, maths = collective.world.broadcast((own, maths_fingerprint()))
    work = (*work[:-1], None) if model._is_copy else work
    differences = {"work": work != own, "maths": maths != maths_fingerprint()}
    differing = collective.reduce({k for k, differs in differences.items() if differs}, set.union)
    if "work" in differing:
        raise InputError(
            "The ranks were given different models or options. Build the model in the same way "
            "on each, with no unseeded randomness."
        )
    return [_MATHS_DIFFER] * ("maths" in differing)
