"""The Python builder. Its methods are the tables of a network file, and take the same keys."""

import unicodedata
from typing import Any, Self

import pdes
from pdes.queueing.build.assemble import NetworkModel, assemble
from pdes.queueing.spec.schema import EXIT, NODES, Description, JobClass, Run, SpecError

_RESERVED = (EXIT, "run", "system")
_NO_NETWORK = "The model is no queueing network, and states none of its own."


class Network:
    """A queueing network under construction.

    Each method checks its own keys at once and returns the network; `build` checks the rest. The
    keys are those of a network file. A time is a number, a distribution such as
    `"exponential(mean=2)"`, or a list of recorded values.

    Args:
        **keys: Those of `[run]`: `until` and `warmup`; `quantiles` of each wait and response;
            `records=True` for a row for each visit; and `on_deadlock`, "fail" or "warn".
    """

    def __init__(self, **keys: Any) -> None:
        self._description = Description(Run.read(("run",), keys))

    def job_class(self, name: str, /, **keys: Any) -> Self:
        """Declare a class of jobs.

        Args:
            name: What sources, routes and a station's `classes` call it.
            **keys: Its `priority`, of which the higher goes first.
        """
        _check_name("class", name)
        if name in self._description.classes:
            raise SpecError(("class", name), "is declared twice.")
        self._description.classes[name] = JobClass.read(("class", name), keys)
        return self

    def source(self, name: str, /, **keys: Any) -> Self:
        """Add arrivals from outside.

        Args:
            name: What its metrics begin with.
            **keys: Where jobs go (`to`), and one of `interarrival`, `rate` and `times`. Others
                include `open`, `close` and `limit` to bound the arrivals, and `batch`, `size` and
                `job_class` to say what arrives.
        """
        return self._add("source", name, keys)

    def station(self, name: str, /, **keys: Any) -> Self:
        """Add a station or, with `count` or a routing matrix, many under one name.

        Args:
            name: What routes call it, and its metrics begin with.
            **keys: The `service` time, the `servers` and the `discipline`, and where jobs go next
                (`to`): a name, "exit", or a dict of probabilities. Others include `capacity`,
                `when_full`, `baulk` and `patience` for jobs that do not stay; `shifts`, `uptime`
                and `repair` for servers; `jobs` present at time 0; and `classes` for one class's
                values.
        """
        return self._add("station", name, keys)

    def resource(self, name: str, /, **keys: Any) -> Self:
        """Add units that jobs take here and hold until a station releases them.

        Args:
            name: What routes and a station's `release` call it.
            **keys: The number of `units`, and where a job goes once it has one (`to`). Its line
                takes a station's keys, such as `discipline`, `capacity` and `patience`.
        """
        return self._add("resource", name, keys)

    def region(self, name: str, /, **keys: Any) -> Self:
        """Limit the jobs in some stations together.

        Args:
            name: The name of the region's metrics.
            **keys: Those of `[region.NAME]` in a network file, such as `stations` and `limit`.
        """
        return self._add("region", name, keys)

    def fork(self, name: str, /, **keys: Any) -> Self:
        """Add a place where a job splits into tasks.

        Args:
            name: What routes call it.
            **keys: The list of places that each get a task (`to`), and the `join` where they meet.
        """
        return self._add("fork", name, keys)

    def join(self, name: str, /, **keys: Any) -> Self:
        """Add the place where a fork's tasks meet again.

        Args:
            name: What its fork and routes call it.
            **keys: Where the job goes once all its tasks have come (`to`).
        """
        return self._add("join", name, keys)

    def build(self) -> pdes.Model:
        """Return the model, for `pdes.run`, `pdes.replicate`, `pdes.solve` and the rest."""
        return assemble(self._description)

    def _add(self, kind: str, name: str, keys: Any) -> Self:
        _check_name(kind, name)
        if name in _RESERVED:
            raise SpecError((kind, name), f"the name {name!r} is reserved.")
        if other := self._description.nodes.get(name):
            raise SpecError((kind, name), f"there is already a {other.KIND} of this name.")
        self._description.nodes[name] = NODES[kind].read((kind, name), keys)
        return self


def _check_name(kind: str, name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise SpecError((kind,), f"{name!r} is not a name.")
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise SpecError((kind,), f"the name {name!r} holds a control character.")


def solve(model: pdes.Model) -> dict[str, float]:
    """Return the exact steady-state metrics of a model, or raise `InputError` saying why not.

    Args:
        model: A queueing network from `pdes.load` or `Network.build`, or a model that sets `exact`.
    """
    if not isinstance(model, pdes.Model):
        raise pdes.InputError("solve takes a model: that of `pdes.load`, or of `Network.build`.")
    if not model.exact:
        reasons = unsolved(model) if isinstance(model, NetworkModel) else [_NO_NETWORK]
        raise pdes.InputError(" ".join(["No exact result is known.", *reasons]))
    return dict(model.exact)


def unsolved(model: pdes.Model) -> list[str]:
    """Return a sentence for each part of a network that theory does not fully cover."""
    return model._unsolved if isinstance(model, NetworkModel) else []
