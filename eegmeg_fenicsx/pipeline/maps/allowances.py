"""What a map counts as noise beyond the covariance, so that it does not take it for brain."""

from collections.abc import Sequence

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.rivals import KIND_NAMES, single_channels
from eegmeg_fenicsx.inverse.noise.whitening import whitener
from eegmeg_fenicsx.inverse.results import Artefact
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty
from eegmeg_fenicsx.pipeline.data.prepared import Prepared
from eegmeg_fenicsx.pipeline.explanations.artefact_fields import circumstances_of

_LOUDEST = 1e4  # in units of the noise; beside a louder artefact, the noise would pass for rounding


def with_allowances(
    prepared: Prepared, noise: Floats, power: Floats, head: Uncertainty, artefacts: Sequence[Artefact]
) -> Floats:
    """Return the noise with the electrodes' errors, the eyes, and the artefacts that were found. Local.

    Each artefact may be as loud as all that the data's covariance `power` has above the noise. The eyes
    always count: they move with most tasks, and the frontal poles can mimic them.
    """
    kinds, projector = prepared.whole.get_channel_types(), prepared.projector
    white = whitener(noise, len(noise), kinds)
    excess = np.clip(np.trace(white @ power @ white.T) - len(white), 0, _LOUDEST)

    # A misplaced electrode errs where the field is steep, which is also where it crosses zero.
    is_eeg = np.equal(kinds, "eeg")
    readings = np.diag(power - noise).clip(0) * is_eeg
    readings = is_eeg * (readings + readings.sum() / max(is_eeg.sum(), 1)) / 2
    total = noise + (AMOUNTS.steepness * head.electrode) ** 2 * (projector * readings) @ projector.T

    named = {("eyes", None), *((artefact.kind, artefact.channel) for artefact in artefacts)}
    for rival in [*circumstances_of(prepared).rivals, *single_channels(prepared.lead.names, len(noise))]:
        if (KIND_NAMES[rival.kind], rival.channel) in named:
            fields = np.r_[rival.patterns, rival.strays] @ projector.T
            total = (
                total + excess / np.sum((fields[: len(rival.patterns)] @ white.T) ** 2) * fields.T @ fields
            )
    return total
