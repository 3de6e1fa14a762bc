"""The part of the public interface that a list of names and parameters does not show.

That is the order of positional arguments, the attributes of instances, the keys and columns of
results, and the keywords that studies take through `**options`.
"""

import inspect
from importlib import import_module
from pathlib import Path

import numpy as np
from released import sample_models

import pdes

MODULES = ("pdes", "pdes.queueing", "pdes.models", "pdes.smpl", "pdes.portable", "pdes.federation")
ONLY_RETURNED = {
    f"pdes.{name}" for name in ("Check", "Fit", "Group", "Overhead", "Report", "Result", "Study")
}
_OVERHEAD = Path(__file__).parents[1] / "scaling" / "stored-1"
_KEYED_BY_DATA = {"metrics", "exact", "parameters", "setting", "versions"}
_STUDY_OPTIONS = {
    **{"set": {}, "seed": 1, "until": 4000.0, "warmup": 0.0, "workers": 0, "scheduler": None},
    **{"client": None, "wait": 5.0, "ranks": 1, "sync": "sequential", "partition": "metis"},
    **{"compile": False, "out": None, "keep_going": False, "progress": False},
}


def public_objects():
    """Yield the name and value of each public function and class, and of each class's members."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            yield (path := f"{module.__name__}.{name}"), (value := getattr(module, name))
            if inspect.isclass(value) and value is not pdes.Timer:
                own = [base for base in value.__mro__ if base.__module__.startswith("pdes.")]
                names = {n for base in own for n in (*vars(base), *inspect.get_annotations(base))}
                for member in sorted(n for n in names if not n.startswith("_")):
                    yield f"{path}.{member}", getattr(value, member, None)


def parameters_of(name, value):
    """Return the parameters that a user passes to a function, a method or a class."""
    if inspect.isclass(value) and name not in ONLY_RETURNED and value is not pdes.Timer:
        value = value.__init__
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [each for each in parameters if each.name != "self" and not each.name.startswith("_")]


def _positions():
    for name, value in public_objects():
        for position, parameter in enumerate(parameters_of(name, value)):
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name} takes {parameter.name} at {position}"
    yield f"pdes.Estimate unpacks as {', '.join(pdes.Estimate._fields)}"


def _keys(path, value):
    if isinstance(value, list):
        for item in value:
            yield from _keys(f"{path}[]", item)
    elif isinstance(value, dict):
        by_data = path.rpartition(".")[2] in _KEYED_BY_DATA
        for key, item in value.items():
            yield (inner := f"{path}.{'*' if by_data else key}")
            yield from _keys(inner, item)


def _parts(name, instance, *frames):
    yield from (f"{name}.{key}" for key in dir(instance) if not key.startswith("_"))
    if hasattr(instance, "to_json"):
        yield from _keys(f"{name}.to_json()", instance.to_json())
    for frame in frames:
        yield from (f"{name}.{frame}[{column}]" for column in getattr(instance, frame).columns)


def _instances():
    model = sample_models.records_and_log()
    yield from _parts("Model", model)
    yield from _parts("Group", sample_models.records_and_log().add("more", sample_models.Diarist))
    yield from _parts("Trace", pdes.Trace())
    yield from _parts("Check", pdes.check(sample_models.plain_python(), events=20))
    result = pdes.run(model, compile=False)
    yield from _parts("Result", result)
    yield from _keys("Result.engine", result.engine)
    yield from (f"Result.table()[{column}]" for column in result.table("diarist").columns)
    yield from (f"Result.records()[{column}]" for column in result.records("Beat").columns)
    yield from _parts("Fit", pdes.fit(np.random.default_rng(1).gamma(2, 1, 60)), "summary")
    yield from _parts("Overhead", overhead := pdes.read_overhead(_OVERHEAD))
    yield from _parts("Overhead.cases[]", overhead.cases[0])
    yield from _parts("Overhead.cases[].rows[]", overhead.cases[0].rows[0])


def _studies():
    batches = {"metric": "diarist.gaps", "method": "classic", "batch_size": 20, "precision": 0.5}
    for function, keywords, frames in [
        (pdes.replicate, {"replications": 2}, ()),
        (pdes.sweep, {"replications": 2, "vary": {"mean": [50.0, 60.0]}}, ("differences",)),
        (pdes.batch_means, batches, ()),
    ]:
        name = function.__name__
        study = function(sample_models.records_and_log, **keywords, **_STUDY_OPTIONS)
        yield from (f"pdes.{name} takes the option {option}" for option in _STUDY_OPTIONS)
        yield from _parts(f"Study of {name}", study, "summary", "runs", *frames)
    yield from (f"Study.profile()[{column}]" for column in study.profile("diarist.gaps").columns)


def surface():
    return {*_positions(), *_instances(), *_studies()}
