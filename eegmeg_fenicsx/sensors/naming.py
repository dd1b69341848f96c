"""Sensor names."""

from collections import Counter
from collections.abc import Sequence


def checked_names(names: Sequence[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """Return `count` distinct names; without any, the prefix and a number from 1."""
    if names is None:
        return tuple(f"{prefix} {number:03d}" for number in range(1, count + 1))
    result = tuple(map(str, names))
    if len(result) != count:
        raise ValueError(f"There are {len(result)} names for {count} sensors.")
    require_distinct(result)
    return result


def require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Sensor names must differ, but {repeated[0]!r} occurs more than once.")
