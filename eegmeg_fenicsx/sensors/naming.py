"""Sensor names."""

from collections import Counter
from collections.abc import Sequence


def checked_names(names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """Return `count` distinct names; without any, the prefix and a number from 1."""
    result = _numbered(prefix, 0, count) if names is None else tuple(map(str, names))
    if len(result) != count:
        raise ValueError(f"There are {len(result)} names for {count} sensors.")
    if repeated := [name for name, times in Counter(result).items() if times > 1]:
        raise ValueError(f"Sensor names must differ, but {repeated[0]!r} occurs more than once.")
    return result


def joined_names(groups: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Join the names of several groups. Numbers that stand in for names run on from group to group."""
    names: list[str] = []
    numbered: Counter[str] = Counter()
    for group in filter(None, map(tuple, groups)):
        prefix = group[0].removesuffix(" 001")
        if group == _numbered(prefix, 0, len(group)):
            names += _numbered(prefix, numbered[prefix], len(group))
            numbered[prefix] += len(group)
        else:
            names += group
    return checked_names(names, len(names), "")


def _numbered(prefix: str, before: int, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix} {before + number:03d}" for number in range(1, count + 1))
