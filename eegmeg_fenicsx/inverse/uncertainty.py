"""How wrong the head model may be: the amounts, from the lead field or from the user."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

type UncertaintyLike = str | Mapping[str, float] | None

UNCERTAINTY_HELP = (
    "How wrong the head model may be. By default this follows the head and its alignment. 'none' takes "
    "it as exact, and 'template', 'shells' or 'tissues' as such a head. Or give standard deviations, "
    "as in shift=3,turn=2,skull=0.5,anatomy=0.3,electrode=2 (mm, degrees, log of the conductivity, share "
    "of a moment, mm)."
)


@dataclass(frozen=True)
class Uncertainty:
    """Standard deviations of the head model's errors. All are zero for an exact model.

    Attributes:
        shift: Of the head's position among the sensors, along each axis, in metres.
        turn: Of its rotation about each axis, in radians.
        skull: Of the natural logarithm of the skull's conductivity.
        anatomy: Of the stray currents by which unmodelled anatomy imitates a source's surroundings,
            as a share of its moment.
        electrode: Of each electrode's own position, along each axis, in metres.
    """

    shift: float = 0.0
    turn: float = 0.0
    skull: float = 0.0
    anatomy: float = 0.0
    electrode: float = 0.0

    def misplacement(self, distance: float) -> float:
        """Return the deviation along an axis of a point this far from the head's centre, in metres."""
        return float(np.hypot(self.shift, np.sqrt(2 / 3) * self.turn * distance))


# A calibrated skull has 8.4 ± 4.8 mS/m (Antonakakis and others, 2020), which is 0.5 in the logarithm.
_HEADS = {
    "tissues": Uncertainty(0.002, np.radians(1.5), 0.5, 0.15, 0.0005),
    "shells": Uncertainty(0.002, np.radians(1.5), 0.5, 0.2, 0.0005),
    "template": Uncertainty(0.0045, np.radians(2.5), 0.7, 0.3, 0.001),
}
_BY_NAME = {
    "shift": 0.009,
    "anatomy": 0.4,
    "electrode": 0.003,
}  # a cap that is placed by its names also sits askew
_FROM_T1 = {"skull": 0.7, "anatomy": 0.25}  # a T1 shows neither the inner skull nor its base
_TEXT_UNITS = {"shift": 1e-3, "turn": np.pi / 180, "skull": 1.0, "anatomy": 1.0, "electrode": 1e-3}
# More is a slip of units.
_LARGEST = {"shift": 0.05, "turn": np.radians(30), "skull": 3.0, "anatomy": 3.0, "electrode": 0.05}


def resolve_uncertainty(given: UncertaintyLike, metadata: Mapping[str, Any], own_prior: bool) -> Uncertainty:
    """Return the amounts for a lead field with this metadata. Those not given are its own."""
    if given is None:
        given = "none" if own_prior else "auto"
    if not isinstance(given, str | Mapping):
        raise ValueError(f"uncertainty must be text or a dict of amounts, not {given!r}. {UNCERTAINTY_HELP}")
    return replace(
        _of_lead_field(metadata), **(parse_uncertainty(given) if isinstance(given, str) else _checked(given))
    )


def parse_uncertainty(text: str) -> dict[str, float]:
    """Return the amounts that the text sets, in SI units. Later parts override earlier ones."""
    amounts: dict[str, float] = {}
    for part in text.lower().split(","):
        name, _, value = (word.strip() for word in part.partition("="))
        if name in (*_HEADS, "none", "auto") and not value:
            amounts = {} if name == "auto" else dict(vars(_HEADS.get(name, Uncertainty())))
            continue
        try:
            amounts[name] = float(value) * _TEXT_UNITS[name]
        except (KeyError, ValueError):
            raise ValueError(
                f"The uncertainty {part.strip()!r} is not understood. {UNCERTAINTY_HELP}"
            ) from None
    return _checked(amounts)


def _checked(amounts: Mapping[str, float]) -> dict[str, float]:
    for name, value in amounts.items():
        if name not in _LARGEST:
            raise ValueError(f"uncertainty has no amount {name!r}. It has {', '.join(_LARGEST)}.")
        if not isinstance(value, Real) or not 0 <= float(value) <= _LARGEST[name]:
            raise ValueError(
                f"The uncertainty's {name} must lie between 0 and {_LARGEST[name] / _TEXT_UNITS[name]:g}, "
                "as text. Text has millimetres and degrees, and a dict has metres and radians."
            )
    return {name: float(value) for name, value in amounts.items()}


def _of_lead_field(metadata: Mapping[str, Any]) -> Uncertainty:
    """A lead field that does not say where it came from is most often a person's three layers."""
    origin = metadata.get("origin") or {}
    usual = _HEADS.get(origin.get("kind", "unknown"), _HEADS["shells"])
    if origin.get("picture"):  # only a T1's head has one
        usual = replace(usual, **_FROM_T1)
    alignment = metadata.get("alignment") or {}
    # A fit can say that it is worse than usual. It cannot see the errors that it shares with its points.
    shift, turn = (float(np.sqrt(np.mean(np.square(alignment.get(key, 0.0))))) for key in ("shift", "turn"))
    if alignment.get("idealized"):
        usual = replace(usual, **_BY_NAME)
    return replace(usual, shift=max(usual.shift, shift), turn=max(usual.turn, turn))
