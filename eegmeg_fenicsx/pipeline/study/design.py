"""What a study asks of each person. Nothing here communicates."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from eegmeg_fenicsx.inverse.problem import check_counts
from eegmeg_fenicsx.io.json_file import to_json
from eegmeg_fenicsx.io.recordings.times import OpenSpan
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions
from eegmeg_fenicsx.pipeline.localize.arguments import as_list, chosen_heads, forward_options, is_path
from eegmeg_fenicsx.pipeline.localize.job import localize
from eegmeg_fenicsx.pipeline.maps.methods import DEFAULT_MAP, map_method

_FOR_ONE_PERSON = ("recording", "peak", "each", "compare", "forward")


@dataclass(frozen=True, eq=False)
class Design:
    """`options` are the other arguments of `localize`. Faults that all people would share are refused."""

    conditions: list[str]
    difference: bool
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.difference and len(self.conditions) < 2:
            raise ValueError("--difference needs two conditions or more. Repeat --condition.")
        if len(set(self.conditions)) < len(self.conditions):
            raise ValueError("A condition is given twice. Give each once.")
        check_counts(0, seed=self.options["seed"])
        map_method(self.options.get("map", DEFAULT_MAP))
        try:
            to_json(self.options)
        except TypeError:
            raise TypeError(
                "study takes files, not objects in memory, so that it can tell who is done."
            ) from None
        chosen_heads(self.options.get("head"), self.options.get("lead_field"), self.forward)

    @cached_property
    def forward(self) -> ForwardOptions:
        own = inspect.signature(localize).parameters.keys() - _FOR_ONE_PERSON
        return forward_options({name: it for name, it in self.options.items() if name not in own}, "study")

    @property
    def band(self) -> tuple[float, float] | None:
        return self.options.get("band")

    @property
    def spans(self) -> tuple[OpenSpan | None, OpenSpan | None]:
        return self.options.get("window"), self.options.get("baseline")

    @property
    def names(self) -> list[str]:
        """Of the conditions. Without any, the recordings have only one."""
        return self.conditions or ["response" if self.band is None else "rhythm"]

    @property
    def contrasts(self) -> dict[str, tuple[int, ...]]:
        """What is tested, by name, with the conditions that it is made of."""
        if self.difference:
            return {f"{self.names[0]} minus {name}": (0, k) for k, name in enumerate(self.names) if k}
        return {name: (k,) for k, name in enumerate(self.names)}

    @property
    def files(self) -> list[Path]:
        """Those that the options name."""
        named: list[Any] = [self.options.get(name) for name in ("cov", "ica", "lead_field", "atlas")]
        return [
            Path(it).absolute()
            for it in (*named, *self.forward.files())
            if is_path(it) and Path(it).is_file()
        ]

    @property
    def choices(self) -> dict[str, Any]:
        """All that a person's work depends on, however it was spelled."""
        defaults = {name: it.default for name, it in inspect.signature(localize).parameters.items()}
        defaults |= vars(ForwardOptions())
        given = {**self.options, **vars(self.forward), "head": as_list(self.options.get("head")) or None}
        changed = {name: it for name, it in given.items() if to_json(it) != to_json(defaults[name])}
        if not changed.get("sample"):
            changed.pop("seed", None)
        return {"conditions": self.conditions, "difference": self.difference, **changed}
