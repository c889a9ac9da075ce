"""Finds a mesh's group by what the user calls it."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from ..errors import InputError, suggestion


class Named(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def number(self) -> int | None: ...


_Group = TypeVar("_Group", bound=Named)


def matches(label: object, groups: Sequence[_Group]) -> list[_Group]:
    """By name, then by name in any letter case, then by number."""
    word = str(label).strip()
    return (
        [group for group in groups if group.name == word]
        or [group for group in groups if group.name.casefold() == word.casefold()]
        or [group for group in groups if group.number is not None and str(group.number) == word]
    )


def shown(group: Named) -> str:
    has_one_name = str(group.number) in (group.name, "None")
    return group.name if has_one_name else f"{group.name} ({group.number})"


def by_label(
    label: object, groups: Sequence[_Group], key: str, *also_known: str, kind: str = "boundary"
) -> _Group:
    found = matches(label, groups)
    if len(found) != 1:
        known = [*map(shown, groups), *also_known]
        reason = "fits several groups" if found else f"the mesh has no such {kind}"
        hint = suggestion(str(label).strip(), known) if known else "It has none"
        raise InputError(f"{reason}. {hint}", key)
    return found[0]
