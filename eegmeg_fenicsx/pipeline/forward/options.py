"""All that a user may choose about a forward model. This module loads no solver."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

DEFAULT_TOLERANCE = 0.01
# Finer than any credible region that a real head allows, with about 6,000 dipoles in an adult's brain.
DEFAULT_GRID = 0.006
# That grid would leave only scattered points in a folded cortex, which gets about 10,000 of its own.
DEFAULT_CORTEX = 0.004
AUTO = "auto"  # as `sources`: one of these two, whichever suits the head


@dataclass(frozen=True, kw_only=True)
class ForwardOptions:
    """The options of `eegmeg forward` under their own names, with lengths in metres. None is the default."""

    # The head
    size: float | None = None
    unit: str | None = None
    labels: str | None = None
    mri: str | None = None
    conductivity: Mapping[str, float] = field(default_factory=dict)
    # The sensors
    trans: str | None = None
    positions: str | None = None
    markers: tuple[str, ...] = ()
    sensor_unit: str | None = None
    only: str | None = None
    radius: float | None = None
    impedance: float | None = None
    # The sources
    grid: float | None = None
    cortex: float | None = None
    sources: str | None = None
    source_tissue: tuple[str, ...] = ()
    margin: float | None = None
    tolerance: float = DEFAULT_TOLERANCE
    # The solver
    degree: int = 1
    petsc_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if len(given := self._kinds_of_sources()) > 1:
            raise ValueError(f"--{given[0]} and --{given[1]} exclude each other. Give one.")

    def files(self) -> list[str]:
        """Return the options that may name input files."""
        paths = (self.trans, self.sources_file(), self.mri, self.positions, *self.markers)
        return [path for path in paths if path]

    def sources_file(self) -> str | None:
        return None if self.sources == AUTO else self.sources

    def with_default_sources(self) -> Self:
        """Return these options with the sources that suit the head, unless they choose others."""
        return self if self._kinds_of_sources() else replace(self, sources=AUTO)

    def _kinds_of_sources(self) -> list[str]:
        return [name for name in ("grid", "cortex", "sources") if getattr(self, name) is not None]


def parse_conductivities(text: str) -> dict[str, float]:
    """Parse TISSUE=S/m pairs, which commas separate."""
    values = {}
    for pair in filter(None, map(str.strip, re.split("[,;]", text))):
        name, _, number = (part.strip() for part in pair.rpartition("="))
        try:
            value = float(number) if name else math.nan
        except ValueError:
            value = math.nan
        if name in values or not 0 < value < math.inf:
            fault = (
                f"{name} is given twice"
                if name in values
                else f"'{pair}' is not a tissue with a value above zero"
            )
            raise ValueError(f"{fault}. Write S/m as in brain=0.3,skull=0.006.")
        values[name] = value
    return values
