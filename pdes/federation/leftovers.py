"""What a model that ran alone may have left in its code, which would spoil a federation's answer.

A run cannot see these go wrong, so it warns of them. None is sure enough to be refused.
"""

import dis
import linecache
import random
import sys
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from pdes.compiler.bytecode_scan import Reference
from pdes.federation.federate_code import outside_names
from pdes.federation.global_random import copy_with_generators, is_own_generator
from pdes.federation.roles import Role

_SEEDERS = (
    random.seed,
    random.Random,
    np.random.seed,
    np.random.default_rng,
    np.random.RandomState,
    np.random.SeedSequence,
    np.random.Generator,
)
_SEEDS = (
    "seeds a generator itself, by {}. Unless that seed comes from port.rng, the run's seed and "
    "replication do not reach those draws, and intervals leave out their variation. Draw from "
    "port.rng, or from random or numpy.random without seeding them."
)
_SHARES = (
    "draws from the generator {}, which all federates on a rank share, so the answer may depend on "
    "the ranks. Use port.rng."
)
_OTHER_ENVIRONMENT = (
    "uses a SimPy environment that is not its own, {}. The federation runs only the env that it "
    "gives to the federate."
)
_ALIKE = (
    "gets a generator in its set. Each member has a copy, so all draw the same numbers. Use "
    "port.rng."
)


def leftovers(role: Role) -> list[str]:
    """Return a warning for the first of each kind in a group's code."""
    found: dict[str, str] = {}
    for kind, place in _suspects(role):
        found.setdefault(kind, place)
    if len(role.ids) > 1 and copy_with_generators(role.settings)[1]:
        found[_ALIKE] = ""
    return [f"The federate {role.name} {kind.format(place)}" for kind, place in found.items()]


def _suspects(role: Role) -> Iterator[tuple[str, str]]:
    environment = getattr(sys.modules.get("simpy"), "Environment", ())
    for function, reference, value in outside_names(role):
        value, name = _in_libraries(value, reference, function)
        file = function.__code__.co_filename
        place = f"{name} ({file}, line {reference.line})"
        # An annotation names a class without calling it.
        text = linecache.getline(file, reference.line)
        is_called = not text or f"{name}(" in text
        seeds = is_called and any(value is each for each in _SEEDERS)
        if is_own_generator(value):
            yield _SHARES, place
        elif isinstance(value, environment) or (value is environment and is_called):
            yield _OTHER_ENVIRONMENT, place
        elif seeds and not _uses_port_rng(function.__code__):
            yield _SEEDS, place


def _in_libraries(value: Any, reference: Reference, function: FunctionType) -> tuple[Any, str]:
    """Follow a name such as `np.random.seed` into the libraries, where a walk of code stops."""
    start, names = function.__globals__.get(reference.name), [reference.name]
    if reference.name in function.__code__.co_freevars or not isinstance(start, ModuleType):
        return value, reference.name
    for attribute in reference.attributes:
        if isinstance(start, ModuleType):
            start = getattr(start, attribute, None)
            names.append(attribute)
    return start, ".".join(names)


def _uses_port_rng(code: CodeType) -> bool:
    names = (step.argval for step in dis.get_instructions(code))
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return ("port", "rng") in pairwise(names) or any(map(_uses_port_rng, inner))
