"""`pdes.overhead`: its arguments, checked before any rank starts."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdes.analysis.intervals import Goal, require_count, require_positive
from pdes.errors import InputError, did_you_mean
from pdes.farm.designs import by_name, settings_of, shown
from pdes.farm.subject import open_source
from pdes.runtime import prepare
from pdes.runtime.options import MOST_RANKS, Folder, Options
from pdes.scaling import prediction
from pdes.scaling.conduct import Job, conduct
from pdes.scaling.crew import local_cores, with_crew
from pdes.scaling.study import Overhead

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SYNCHRONISERS = ("null-message", "window", "time-warp")
MOST_SETTINGS = 1000


def overhead(
    model: Any,
    *,
    set: Mapping[str, Any] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    ranks: int | Iterable[int] | None = None,
    sync: str | Iterable[str] = SYNCHRONISERS,
    repeats: int = 5,
    confidence: float = 0.95,
    predict: int | Iterable[int] = (),
    latency: float | None = None,
    bandwidth: float | None = None,
    predict_seconds: float = 5.0,
    seed: int = 0,
    until: float | None = None,
    warmup: float | None = None,
    partition: str = "metis",
    leaps: bool = True,
    nulls: str = "eager",
    cancellation: str = "aggressive",
    optimism: int | None = None,
    gvt_interval: int | None = None,
    comm: "Intracomm | None" = None,
    out: Folder | None = None,
    progress: bool = False,
) -> Overhead:
    """Time a model under each synchroniser and number of ranks, against the sequential kernel.

    `model` is a model, a function that builds one, a built-in name or a file. `ranks` is by default
    2, 4, 8 and so on up to the cores, or to the size of `comm`. `predict` lists numbers of ranks to
    estimate, for a network of this `latency` in seconds and `bandwidth` in bytes a second.
    """
    keywords = {"seed": seed, "until": until, "warmup": warmup, "partition": partition}
    keywords |= {"leaps": leaps, "nulls": nulls, "cancellation": cancellation}
    keywords |= {"optimism": optimism, "gvt_interval": gvt_interval, "quiet": True}
    if not isinstance(partition, str):
        raise InputError("partition must be a method's name, since the number of ranks varies.")
    options = Options(**keywords)  # type: ignore[arg-type]
    require_count("repeats", repeats, 1)
    require_positive("predict_seconds", predict_seconds)
    Goal(confidence)
    predicted = _rank_counts("predict", predict, prediction.MOST_RANKS)
    measured = _measured_ranks(ranks, comm)
    job = Job(
        name=(source := open_source(model)).name,
        syncs=_synchronisers(sync),
        wire=_wire(latency, bandwidth, predicted),
        models=_models(source, dict(by_name("set", set, "{'lps': 64}")), vary, options),
        keywords=keywords,
        ranks=measured,
        repeats=int(repeats),
        confidence=float(confidence),
        predict=predicted,
        predict_seconds=predict_seconds,
        out=None if out is None else Path(out).absolute(),
        progress=progress,
    )
    return with_crew(partial(conduct, job), max(measured, default=2), comm)


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if several else [values]


def _rank_counts(name: str, values: int | Iterable[int], most: int) -> list[int]:
    counts = _listed(values)
    for count in counts:
        require_count(name, count, 1)
        if count > most:
            raise InputError(f"{name} can be at most {most:,} here, not {count:,}.")
    return sorted({int(count) for count in counts} - {1})  # One rank is always measured.


def _measured_ranks(ranks: int | Iterable[int] | None, comm: "Intracomm | None") -> list[int]:
    if comm is not None and comm.Get_size() < 2:
        raise InputError("An overhead study needs a communicator of 2 ranks or more.")
    if ranks is None:
        most = max(2, local_cores()) if comm is None else comm.Get_size()
        ranks = [most, *(2**power for power in range(most.bit_length()))]
    return _rank_counts("ranks", ranks, MOST_RANKS if comm is None else comm.Get_size())


def _synchronisers(sync: str | Iterable[str]) -> list[str]:
    names = _listed(sync)
    for name in names or [""]:
        if name not in SYNCHRONISERS:
            hint = did_you_mean(str(name), SYNCHRONISERS)
            raise InputError(f"There is no parallel synchroniser {name!r} to study.{hint}")
    return list(dict.fromkeys(names))


def _wire(latency: float | None, bandwidth: float | None, ranks: list[int]) -> dict[str, float]:
    given = {"latency": latency, "bandwidth": bandwidth}
    wire = {name: value for name, value in given.items() if value is not None}
    for name, value in wire.items():
        require_positive(name, value)
        if not ranks:
            raise InputError(f"{name} is for predictions. Ask for some with predict (--predict).")
    return {name: float(value) for name, value in wire.items()}


def _models(
    source: Any, fixed: dict[str, Any], vary: Mapping[str, Iterable[Any]] | None, options: Options
) -> list[Any]:
    if both := [name for name in vary or () if name in fixed]:
        raise InputError(f"{both[0]!r} is both set and varied.")
    settings = settings_of(source, vary=vary, design=None, hypercube=None, points=None, seed=0)
    if len(settings) > MOST_SETTINGS:
        raise InputError(f"vary gives {len(settings):,} settings; the limit is {MOST_SETTINGS:,}.")
    models = []
    for setting in settings:
        model = source(**fixed, **setting)
        options.settings(model, 1)
        prepare(model)  # Once here, not on every rank.
        models.append((shown(setting), model))
    return models
