"""One class for each kind of node, made of the parts that a network uses.

A composed class is named after its base and its features, as `Served_coupling_ties` is, and can be
made again from that name alone. So it pickles like any class, and its code is cached like any.
"""

from collections.abc import Collection

from pdes.model.structs.stored_names import stored_as, stored_name
from pdes.queueing.lps.aging import Aging
from pdes.queueing.lps.blocking import Blocking, HeldSource, Reserving, StagedReserving
from pdes.queueing.lps.detours import Detours
from pdes.queueing.lps.fcfs import Fcfs
from pdes.queueing.lps.fork_join import Fork, Join, StagedFork, UnevenFork
from pdes.queueing.lps.gated_line import Batches, InterruptedBatches, SeveralUnits
from pdes.queueing.lps.interruptions import Interruptions, StagedInterruptions
from pdes.queueing.lps.load_dependence import LoadDependentServers, LoadDependentSharing
from pdes.queueing.lps.multi_server import Served
from pdes.queueing.lps.node import BasicDistributions, Node
from pdes.queueing.lps.polling import History, Polled, Polling, StagedPolled
from pdes.queueing.lps.processor_sharing import InterruptedSharing, Shared
from pdes.queueing.lps.resources import Lending, RegionEntrance, RegionRouting, Releasing
from pdes.queueing.lps.source import Source
from pdes.queueing.lps.staged_stations import StagedFcfs, StagedServers, StagedStation
from pdes.queueing.lps.station import UnfinishedRecords
from pdes.queueing.lps.ties import StagedSender
from pdes.queueing.lps.weighted_sharing import WeightedSharing
from pdes.queueing.lps.yielded_places import YieldedPlaces

Parts = dict[type[Node], str]

_SENDER: Parts = {
    RegionRouting: "regions",
    Polling: "polling",
    Blocking: "coupling",
    Releasing: "coupling",
}
_STATION: Parts = {
    BasicDistributions: "basic",
    UnfinishedRecords: "unfinished",
    Detours: "detours",
    YieldedPlaces: "yields",
    History: "history",
    StagedPolled: "polling ties",
    StagedReserving: "coupling ties",
    Polled: "polling",
    Reserving: "coupling",
}
# Each base's parts, and the features that call for each. An earlier part overrides a later one.
# Blocking and resources are one feature, "coupling": each further feature doubles the
# classes that a user may have to wait for.
PARTS: dict[type[Node], Parts] = {
    Fcfs: {StagedFcfs: "ties"},
    Source: {BasicDistributions: "basic", HeldSource: "held", **_SENDER, StagedSender: "ties"},
    Fork: {UnevenFork: "uneven", **_SENDER, StagedFork: "ties"},
    Join: {**_SENDER, StagedSender: "ties"},
    Served: {
        InterruptedBatches: "batches interruptions",
        Batches: "batches",
        SeveralUnits: "units",
        Aging: "aging",
        LoadDependentServers: "speeds",
        RegionEntrance: "regions",
        **_STATION,
        Lending: "coupling",
        StagedInterruptions: "interruptions ties",
        Interruptions: "interruptions",
        StagedServers: "ties",
    },
    Shared: {
        LoadDependentSharing: "speeds",
        RegionRouting: "regions",
        **_STATION,
        Releasing: "coupling",
        InterruptedSharing: "interruptions",
        WeightedSharing: "weights",
        StagedStation: "ties",
    },
}


def composed(base: type[Node], features: Collection[str]) -> type[Node]:
    """Return the class of a base with the parts for some features. Others are ignored."""
    parts = {
        p: needs.split() for p, needs in PARTS[base].items() if {*needs.split()} <= {*features}
    }
    name = "_".join([base.__name__, *sorted({each for needs in parts.values() for each in needs})])
    if not parts:
        return base
    if name not in globals():
        cls = type(name, (*parts, base), {"__module__": __name__})
        globals()[name] = stored_as(stored_name(base))(cls)
    return globals()[name]  # type: ignore[no-any-return]


def __getattr__(name: str) -> type[Node]:
    first, *features = name.split("_")
    for base in PARTS:
        if base.__name__ == first and (cls := composed(base, features)).__name__ == name:
            return cls
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
