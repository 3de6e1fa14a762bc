"""What a group of federates is, and whom it talks to. Its members share one `Role`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import index
from typing import TYPE_CHECKING, Any, NamedTuple

from pdes.errors import did_you_mean

if TYPE_CHECKING:
    from pdes.federation.adapters import Recipe

Member = int | tuple[str, int]
"""An index in a group, with the group's name where several would do."""


class Party(NamedTuple):
    """A group at one end of a topic."""

    name: str
    ids: range
    event: Callable[..., None] | None = None  # What ordinary LPs hear the topic by.


@dataclass(frozen=True)
class Role:
    name: str
    ids: range
    recipe: "Recipe"
    settings: dict[str, Any]
    lookahead: float
    subscribes: tuple[str, ...]
    reads: tuple[str, ...]
    tally_fields: dict[str, str]  # The LP's field for each name that is known before the run.
    subscribers: dict[str, tuple[Party, ...]] = field(default_factory=dict)  # Of what it publishes.
    publishers: dict[str, tuple[Party, ...]] = field(default_factory=dict)  # Of what it hears.
    hears_at_once: bool = False  # Whether a message can reach it with no delay.

    def name_of(self, lp: int) -> str:
        return f"{self.name}[{lp - self.ids.start}]" if len(self.ids) > 1 else self.name


def find_member(parties: Sequence[Party], member: Any, relation: str) -> tuple[Party, int]:
    """Return the group and the LP that an index, or a name and an index, stand for."""
    if type(member) is tuple and len(member) == 2:
        name, member = member
        names = [party.name for party in parties]
        if name not in names:
            raise ValueError(f"no group named {name!r} {relation}.{did_you_mean(str(name), names)}")
        parties = [parties[names.index(name)]]
    if not parties:
        raise ValueError(f"no group {relation}, so there is no member {member!r}")
    if len(parties) > 1:
        raise ValueError(
            f"more than one group {relation}, so name one, as in {(parties[0].name, member)!r}"
        )
    party = parties[0]
    try:
        position = index(member)
    except TypeError:
        raise TypeError(f"a member of {party.name} is given by its index, not {member!r}") from None
    if not 0 <= position < len(party.ids):
        raise ValueError(
            f"{party.name} has no member {position}: it has {len(party.ids)}, numbered from 0"
        )
    return party, party.ids[position]
