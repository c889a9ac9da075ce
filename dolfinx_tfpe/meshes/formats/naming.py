"""From the labels in a file to groups with names of their own."""

from collections import Counter

import numpy as np

from ...arrays import Indices
from ..groups import Group
from .content import Label


def name_groups(members: dict[Label, Indices]) -> dict[Group, Indices]:
    """The groups, each with a name of its own.

    A group goes by its name or number, and by its set's name. Labels with the same name and the
    same members are one group. Where two different groups would get one name, the set or else its
    origin tells them apart.
    """
    kept: dict[Label, Indices] = {}
    by_name: dict[str, list[Label]] = {}
    sizes = Counter((label.set, label.origin) for label in members)
    aliases: dict[Label, list[str]] = {}
    for label in sorted(members, key=lambda label: (label.number is None, label.number or 0)):
        is_alone = sizes[label.set, label.origin] == 1
        namesakes = by_name.setdefault(_plain(label), [])
        twins = (other for other in namesakes if np.array_equal(kept[other], members[label]))
        twin = next(twins, label)
        if twin is label:
            kept[label] = members[label]
            namesakes.append(label)
        whole_set = [label.set] if is_alone else []
        own = [*whole_set, f"{label.set}_{label.number}"][:1] if label.set else []
        aliases.setdefault(twin, []).extend([*label.aliases, *own])

    groups, taken = {}, {name for name, labels in by_name.items() if len(labels) == 1}
    for label in kept:
        name, others = _plain(label), aliases[label]
        if len(namesakes := by_name[name]) > 1:
            choices = [_longer_names(other, aliases[other]) for other in namesakes]
            level = next((k for k in (0, 1) if len({c[k] for c in choices}) == len(choices)), 0)
            name, others = _longer_names(label, others)[level], [*others, name]
            stem, count = name, 1
            while name in taken:
                name = f"{stem}_{(count := count + 1)}"
            taken.add(name)
        others = [
            alias for alias in dict.fromkeys(others) if alias not in (name, str(label.number))
        ]
        groups[Group(name, label.number, aliases=tuple(others))] = kept[label]
    return groups


def _plain(label: Label) -> str:
    return label.name or str(label.number)


def _longer_names(label: Label, aliases: list[str]) -> tuple[str, str]:
    by_number = "_".join(str(part) for part in (label.name, label.number) if part not in ("", None))
    return (aliases[0] if aliases else by_number), f"{label.origin}_{_plain(label)}".lstrip("_")
