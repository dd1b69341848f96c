"""The kinds of map. This module loads no library, so that --help can list them."""

MAP_METHODS = ("hierarchical", "eLORETA", "dSPM", "LCMV")
DEFAULT_MAP = MAP_METHODS[0]


def map_method(given: object) -> str:
    """Return the method's own spelling."""
    for method in MAP_METHODS:
        if str(given).lower() == method.lower():
            return method
    raise ValueError(f"--map must be {', '.join(MAP_METHODS[:-1])} or {MAP_METHODS[-1]}, not {given!r}.")
