"""The names by which stored data knows pdes's own classes, fields and functions.

Checkpoints, fingerprints, digests and the seeds of streams all hold names. `stored_as` fixes them,
as field numbers do in a protocol, so that the code can be renamed, moved and extended while all
that a release has stored still opens.
"""

import io
import pickle
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from pdes.ownership import is_pdes

T = TypeVar("T")


@dataclass(frozen=True)
class StoredForm:
    name: str
    added: Collection[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    removed: Mapping[str, Any] = field(default_factory=dict)


_FORMS: dict[Any, StoredForm] = {}


def stored_as(
    name: str,
    *,
    added: Collection[str] = (),
    renamed: Mapping[str, str] | None = None,
    removed: Mapping[str, Any] | None = None,
) -> Callable[[T], T]:
    """Give a built-in class or function its name in stored data. Once released, it never changes.

    Args:
        name: The name in fingerprints, pickles and the kinds of a class's events.
        added: Fields, or members of a record, that the first stored form lacks. They resume from
            an older checkpoint with their initial values (a member with its default), or as zeros
            in a part in an `Array`. A fingerprint leaves out a field while it is zero or empty, and
            a member while it has its default, which must mean "as before". An added statistic
            misses what came before that checkpoint, and a `Map`'s key cannot gain a member.
        renamed: The stored name of each field that now has another.
        removed: The annotation of each lost field that had an initial value. The builder still
            gives that value, which then goes into the fingerprint alone. Any other field can
            simply be deleted.
    """

    def declare(owner: T) -> T:
        _FORMS[owner] = StoredForm(name, tuple(added), renamed or {}, removed or {})
        for member in vars(owner).values():
            event = getattr(member, "_event", None)
            if event is not None and event.origin == getattr(owner, "__name__", None):
                event.origin = name
        return owner

    return declare


def has_stored_name(owner: Any) -> bool:
    return owner in _FORMS


def stored_name(owner: Any) -> str:
    """Return the stored name of a class or function. A public or a user's one is its own."""
    return _FORMS[owner].name if owner in _FORMS else str(owner.__name__)


def _forms(cls: type) -> list[StoredForm]:
    return [_FORMS[base] for base in cls.__mro__ if base in _FORMS]


def stored_field(cls: type, name: str) -> str:
    return next((form.renamed[name] for form in _forms(cls) if name in form.renamed), name)


def is_added(cls: type, name: str) -> bool:
    return any(name in form.added for form in _forms(cls))


def removed_annotation(cls: type, name: str) -> Any:
    """Return the annotation that a lost field had, or None if there was no such field."""
    return next((form.removed[name] for form in _forms(cls) if name in form.removed), None)


@cache
def _tuple_class(name: str) -> type:
    return type(name, (tuple,), {"__module__": __name__})


def stored_tuple(name: str, *values: Any) -> tuple[Any, ...]:
    """Return values that hash as those of a named tuple `name`, for a `_stored_state` method."""
    return _tuple_class(name)(values)  # type: ignore[no-any-return]


class StoredUnpickler(pickle.Unpickler):
    """Finds pdes's classes and functions by their names, wherever they lay when pickled."""

    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if not is_pdes(module):
                raise
            known = [owner for owner, form in _FORMS.items() if form.name == name]
            if len(known) == 1:
                return known[0]
            for public in map(import_module, ("pdes", "pdes.portable", "pdes.models")):
                if name in public.__all__:
                    return getattr(public, name)
            raise


def load_stored(data: bytes) -> Any:
    """Unpickle what may come from a checkpoint of an earlier release."""
    try:
        return pickle.loads(data)  # Several times as fast, and nearly always enough.
    except (ImportError, AttributeError):
        return StoredUnpickler(io.BytesIO(data)).load()
