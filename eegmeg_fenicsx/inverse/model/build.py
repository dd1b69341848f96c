"""Put the default model together, for one window."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import summed
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.courses import wavelets
from eegmeg_fenicsx.inverse.model.noise import Directions, baseline_variances, directions, leaking
from eegmeg_fenicsx.inverse.model.places import BrainPlaces, brain_places
from eegmeg_fenicsx.inverse.model.regimes import regimes
from eegmeg_fenicsx.inverse.model.rivals import (
    BRAIN,
    CHANNEL,
    UNKNOWN,
    Rival,
    single_channels,
    unknown_pattern,
)
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

_MOST_COMPONENTS = 64  # of a long window, those with the least energy are left out, for speed


class Tables(NamedTuple):
    """The model as plain arrays, for the compiled chain. Places are the brain's, then the rivals'."""

    data: Floats  # (components, directions)
    quiet: Floats  # (components, directions), the noise's variance by the baseline
    brain: Floats  # (components, directions), that of one unit of further noise from the brain
    sensors: Floats  # likewise from each sensor by itself, such as an electrode's drift
    excess: Floats  # the centre, scale and degrees of freedom of the further noise's logarithm
    fields: np.ndarray  # (places, columns, directions)
    by_skull: np.ndarray  # as in `BrainPlaces`
    skull: Floats  # of its log conductivity: the deviation, the power by which potentials grow, and the mean
    sizes: Ints  # (places, 2), how many columns are the place's own, and how many it has in all
    errors: Floats  # (places, directions), the variance of a pattern's error beyond its columns
    kinds: Ints  # (places,)
    chances: Floats  # (places,), the probability of each among those of its kind
    first_neighbour: Ints  # (places + 1,), where each place's neighbours start
    neighbours: Ints
    scanned: Ints  # (places,), the place that stands for each in a scan
    variances: Floats  # (components, regimes)
    rates: Floats  # (kinds, regimes)
    shapes: Ints  # (regimes,)
    is_background: Bools  # (regimes,)


@dataclass(frozen=True, eq=False)
class Model:
    """The tables, and what leads from them back to sensors, samples and locations.

    Attributes:
        series: The window in the model's directions, (directions, samples).
        components: (components, samples), orthonormal.
    """

    given: CheckedInput
    head: Uncertainty
    roi: Bools
    depth_weighting: bool
    space: Directions
    places: BrainPlaces
    rivals: tuple[Rival, ...]
    series: Floats
    components: Floats
    tables: Tables


def build_model(
    given: CheckedInput,
    head: Uncertainty,
    *,
    roi: Bools | None = None,
    known: Floats | None = None,
    depth_weighting: bool = True,
) -> Model:
    """Return the model of the data less the field of this rank's `known` currents. Collective."""
    lead, circumstances = given.lead, given.circumstances
    roi = np.ones(len(lead.positions), bool) if roi is None else roi
    space = directions(given)
    series = space.whitener @ given.data_without(known)

    basis = wavelets(series.shape[1])
    quiet = baseline_variances(given.baseline, basis, space)
    data, levels = basis.vectors @ series.T, quiet @ space.spectrum / space.spectrum.sum()
    energies = np.sum(data**2 / quiet, axis=1)
    loudest_first = np.argsort(-(data**2 / quiet) @ space.spectrum, kind="stable")
    kept = np.sort(loudest_first[~leaking(basis, levels)[loudest_first]][:_MOST_COMPONENTS])
    # A covariance from few samples misses this share of the noise's patterns.
    missed = min(1.0, len(space.spectrum) / circumstances.noise_dof)
    slowest = 0.5 if given.baseline is None else max(0.5, 2 * series.shape[1] / given.baseline.shape[2])
    table = regimes(basis, kept, levels, circumstances, missed, slowest, 64 * energies.sum())

    rivals = [*single_channels(lead.names, len(given.data)), *circumstances.rivals]
    rivals = [rival for rival in rivals if _shows(rival, space)]
    rivals += [unknown_pattern(len(given.data))] * bool(missed)
    places = brain_places(given, space, head, roi, depth_weighting, len(rivals))
    places.fields[len(places.locations) :], sizes = _rival_fields(rivals, space, places.fields.shape[1])
    kinds = np.array([BRAIN] * len(places.locations) + [rival.kind for rival in rivals])
    crude = places.errors[places.sizes <= 0].mean(axis=0) + AMOUNTS.artefact_error**2 * space.spectrum
    errors = np.r_[places.errors, np.outer(kinds[len(places.errors) :] != CHANNEL, crude)]
    errors[kinds == UNKNOWN] = space.drift / len(space.drift)
    own = np.tile([lead.components, places.fields.shape[1]], (len(places.locations), 1))
    tables = Tables(
        data=data[kept],
        quiet=quiet[kept],
        brain=np.outer(levels[kept], space.brain),
        sensors=np.outer(quiet[kept].mean(axis=1), space.drift),
        excess=np.array([np.log(AMOUNTS.excess + missed), AMOUNTS.excess_spread, AMOUNTS.excess_tails]),
        fields=places.fields,
        by_skull=places.by_skull,
        skull=_skull(given, head),
        sizes=np.concatenate([own, sizes]).astype(np.int64),
        errors=errors,
        kinds=kinds.astype(np.int64),
        chances=np.r_[places.probabilities, 1 / np.bincount(kinds)[kinds[len(own) :]]],
        first_neighbour=np.pad(places.graph.indptr, (0, len(rivals)), mode="edge").astype(np.int64),
        neighbours=places.graph.indices.astype(np.int64),
        scanned=np.r_[places.scanned, len(own) + np.arange(len(rivals))],
        variances=np.ascontiguousarray(table.variances.T),
        rates=np.ascontiguousarray(table.rates),
        shapes=table.shapes.astype(np.int64),
        is_background=table.is_background,
    )
    return Model(
        given,
        head,
        roi,
        bool(depth_weighting),
        space,
        places,
        tuple(rivals),
        series,
        basis.vectors[kept],
        tables,
    )


def _skull(given: CheckedInput, head: Uncertainty) -> Floats:
    """Collective."""
    lead = given.lead
    if lead.skull_slope is None or not given.electric.any():
        return np.zeros(3)
    fields, slopes = lead.local[given.electric], lead.skull_slope[given.electric]
    product, square = summed(lead.comm, np.array([np.vdot(fields, slopes), np.vdot(fields, fields)]))
    if "skull_s_per_m" not in lead.metadata:
        raise ValueError(
            'A skull_slope needs the conductivity at which it was taken, as metadata["skull_s_per_m"].'
        )
    # A value that somebody chose or calibrated is believed, but the default is known to be high.
    own = lead.metadata["skull_s_per_m"]
    is_default = abs(own / AMOUNTS.default_skull - 1) < 0.1 and head.skull >= 0.5
    deviation = np.hypot(head.skull, AMOUNTS.skull_per_anatomy * head.anatomy)
    return np.array(
        [deviation, np.clip(product / square, 0.01, 0.99), is_default * np.log(AMOUNTS.usual_skull / own)]
    )


def _shows(rival: Rival, space: Directions) -> bool:
    """A reference or a flat channel shows only by rounding."""
    typical = np.linalg.norm(space.whitener[:, rival.patterns.any(axis=0)], axis=0).max(initial=0)
    return bool(
        np.linalg.norm(rival.patterns @ space.whitener.T) > 1e-9 * typical * np.abs(rival.patterns).max()
    )


def _rival_fields(rivals: list[Rival], space: Directions, columns: int) -> tuple[np.ndarray, Ints]:
    fields = np.zeros((len(rivals), columns, len(space.spectrum)), np.float32)
    sizes = np.zeros((len(rivals), 2), np.int64)
    for number, rival in enumerate(rivals):
        rows = np.r_[rival.patterns, rival.strays][:columns] @ space.whitener.T
        sizes[number] = len(rival.patterns), len(rows)
        fields[number, : len(rows)] = rows / (np.linalg.norm(rows[: len(rival.patterns)]) or 1.0)
    return fields, sizes
