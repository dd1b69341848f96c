"""Sample the default model, and say what it found. `sample` and `ias` both start from here."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.inverse.mcmc.focal.run import run_model
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.build import Model, build_model
from eegmeg_fenicsx.inverse.model.rivals import BRAIN
from eegmeg_fenicsx.inverse.posterior.diagnostics import load_diagnostics_aside
from eegmeg_fenicsx.inverse.posterior.members import (
    Members,
    artefacts_of,
    labelled,
    members_of,
    source_of,
    supposed,
)
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import WIDEST_PLACE, Artefact, Source
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

QUICK = {"chains": 2, "warmup": 200, "draws": 200, "seed": 0}  # enough for a verdict, but not for regions
_RARE = 0.1  # of the draws


@dataclass(frozen=True, eq=False)
class Findings:
    """The same on every rank.

    Attributes:
        members: The draws.
        sources: Those that are likely and can be placed, the strongest field first.
        labels: Which members each of them is.
        unplaced: The number of likely sources that could lie in much of the brain.
        leading: As in `Result`.
        artefacts: As in `Result`.
        counts: The number of sources in each draw.
        log_likelihood: (chains, draws).
        sampling: The options of the chains, and their rates of acceptance.
    """

    members: Members
    sources: tuple[Source, ...]
    labels: tuple[Bools, ...]
    unplaced: int
    leading: Source | None
    artefacts: tuple[Artefact, ...]
    counts: Ints
    log_likelihood: Floats
    sampling: dict[str, Any]

    @property
    def model(self) -> Model:
        return self.members.model


def find(
    model: Model, *, chains: int, warmup: int, draws: int, seed: int, checkpoint: Path | None = None
) -> Findings:
    """Collective."""
    log.info("Sampling %d locations: %d chains of %d + %d sweeps", model.roi.sum(), chains, warmup, draws)
    sampling = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    run = run_model(model, **sampling, checkpoint=checkpoint, meanwhile=load_diagnostics_aside)
    members = members_of(model, run.history)
    labels, counts = labelled(members)
    every = [(source_of(members, chosen), chosen) for chosen in labels]
    likely = [each for each in every if each[0].probability >= AMOUNTS.listed]
    placed = [each for each in likely if each[0].radius <= WIDEST_PLACE]
    leading = next((source for source, _ in placed + likely + every), None) or _supposed_source(members, seed)
    return Findings(
        members,
        tuple(source for source, _ in placed),
        tuple(chosen for _, chosen in placed),
        len(likely) - len(placed),
        leading,
        artefacts_of(members),
        counts,
        run.history.log_likelihood,
        sampling | {"acceptance": run.acceptance},
    )


def _supposed_source(members: Members, seed: int) -> Source | None:
    """Return where a source would be, where none is likely. Collective."""
    chosen, probability = supposed(members)
    if chosen.any(axis=1).mean() < _RARE:
        # A few draws would give a narrow region anywhere. Under higher odds, chains show it more often.
        model, tables = members.model, members.model.tables
        rates = tables.rates.copy()
        rates[BRAIN, ~tables.is_background] /= 2 * max(probability, _RARE**2)
        model = replace(model, tables=tables._replace(rates=rates))
        options: dict[str, Any] = QUICK | {"seed": seed}
        members = members_of(model, run_model(model, **options).history)
        chosen = supposed(members)[0]
    return replace(source_of(members, chosen), probability=probability) if chosen.any() else None


def quick_findings(
    given: CheckedInput,
    head: Uncertainty,
    *,
    roi: Bools | None = None,
    known: np.ndarray | None = None,
    depth_weighting: bool = True,
) -> Findings:
    """Build the model and run short chains. Collective."""
    model = build_model(given, head, roi=roi, known=known, depth_weighting=depth_weighting)
    return find(model, **QUICK, checkpoint=None)
