"""How a source's true field may differ from the lead field's: the Bayesian approximation error.

Each cause gives a covariance for a moment of unit size. What the source's own moment can absorb is
projected out of it, or the error in amplitude would swallow the signal. See Kaipio and Somersalo,
Statistical and Computational Inverse Problems (2005).
"""

from dataclasses import dataclass

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.inverse.gain import squared_norms
from eegmeg_fenicsx.inverse.noise.survey import Sighting, Survey, nearest
from eegmeg_fenicsx.inverse.problem import times_transpose
from eegmeg_fenicsx.inverse.uncertainty import GAIN_PER_SKULL, Uncertainty

SURROUNDINGS = 0.025  # metres over which a patch, or unmodelled anatomy, spreads a source's currents
_SURROUNDING_COLUMNS = 150
_DEPTH_PER_SKULL = 0.005  # metres by which EEG misplaces a source, if the skull's conductivity is off by e
_SILENT = 0.1  # a direction of the moment that gives less than this of the strongest field absorbs nothing


@dataclass(frozen=True, eq=False)
class SourceErrors:
    """Covariances in the survey's directions, for a moment of unit size.

    Attributes:
        grid: Of putting the source on a location.
        conductivity: Of a wrong skull.
        anatomy: Of tissues that the head lacks.
        electrodes: Of each electrode's own misplacement.
        extent: Of currents of unit size all around the source, as a patch of cortex has them.
        direction: The moment's main direction.
        slopes: (3, directions), the change of that direction's field per metre along x, y and z.
    """

    grid: Floats
    conductivity: Floats
    anatomy: Floats
    electrodes: Floats
    extent: Floats
    direction: Floats
    slopes: Floats

    @property
    def head(self) -> Floats:
        """The errors that an exact head would not have."""
        return self.conductivity + self.anatomy + self.electrodes


def source_errors(survey: Survey, source: Sighting, amounts: Uncertainty) -> SourceErrors:
    """Work out a source's errors from its neighbours' columns alone, as any lead field allows. Collective."""
    electric, whitener = survey.given.electric, survey.whitener
    # The directions of the moment over the window, each scaled by its share.
    directions, sizes, _ = np.linalg.svd(source.moment, full_matrices=False)
    moments = (directions * sizes).T / (np.linalg.norm(sizes) or 1.0)
    _, strengths, own = np.linalg.svd(source.block, full_matrices=False)
    own = own[strengths > _SILENT * strengths[0]]

    def beyond_moment(fields: Floats) -> Floats:
        return fields - fields @ own.T @ own

    def covariance(*fields: Floats) -> Floats:
        rows = beyond_moment(np.concatenate(fields))
        return rows.T @ rows

    near = nearest(survey.tree, source.location, 72 if len(source.block) == 1 else 19)
    columns = survey.given.columns(near)
    fields, slopes = moments @ columns[0], _slopes(survey, near, columns, moments)
    # Outward is where the potentials grow fastest.
    outward = np.einsum("xms,ms,s->x", slopes, fields, electric * np.sum(whitener**2, axis=0))
    outward /= np.linalg.norm(outward) or 1.0
    skull = np.r_[GAIN_PER_SKULL * fields, _DEPTH_PER_SKULL * np.tensordot(outward, slopes, axes=1)]
    around = _surroundings(survey, source.location)
    by_electrodes, by_coils = (around[:, kind] @ whitener[:, kind].T for kind in (electric, ~electric))
    # An electrode that moves reads about what it would if the source moved the other way.
    steepness = np.sqrt(np.sum(slopes**2, axis=(0, 1)))
    return SourceErrors(
        grid=covariance(_grid_fields(moments @ source.block, times_transpose(columns[1:], whitener))),
        conductivity=amounts.skull**2 * covariance((skull * electric) @ whitener.T),
        anatomy=amounts.anatomy**2 * covariance(by_electrodes, by_coils),
        electrodes=amounts.electrode**2 * covariance(steepness[electric, None] * whitener.T[electric]),
        extent=covariance(by_electrodes + by_coils),
        direction=directions[:, 0],
        slopes=beyond_moment(slopes[:, 0] @ whitener.T),
    )


def _slopes(survey: Survey, near: Ints, columns: Floats, moments: Floats) -> Floats:
    """Fit a field that is linear in place and moment. Return its slopes, (3, moments, sensors)."""
    offsets = survey.tree.data[near] - survey.tree.data[near[0]]
    reach, axes = np.abs(offsets).max() or 1.0, survey.given.axes(near)
    design = np.einsum("nx,nca->ncxa", np.c_[np.ones(len(near)), offsets / reach], axes)
    fit = np.linalg.pinv(design.reshape(-1, 4 * axes.shape[2]), rcond=0.02) @ np.concatenate(columns)
    return moments @ axes[0] @ fit.reshape(4, axes.shape[2], -1)[1:] / reach


def _surroundings(survey: Survey, location: int) -> Floats:
    """Return rows whose Gram matrix is the covariance of a unit dipole anywhere near, in any direction."""
    ball = survey.tree.query_ball_point(survey.tree.data[location], SURROUNDINGS, return_sorted=True)
    most = _SURROUNDING_COLUMNS // survey.given.lead.components
    columns = survey.given.columns(np.random.default_rng(0).permutation(ball)[:most])
    # A location beside an implanted contact must not speak for all.
    powers = squared_norms(columns * np.linalg.norm(survey.whitener, axis=0))
    limit = 4 * np.median(powers) + 1e-300
    rows = np.concatenate(columns * np.sqrt(limit / np.maximum(powers, limit))[:, None, None])
    return rows / np.sqrt(len(rows))


def _grid_fields(signal: Floats, neighbours: Floats) -> Floats:
    """Return how the signal would change if the source lay between its location and the next.

    Without this error, strong data would claim a precision finer than the spacing, or explain one
    source by two. Where orientations are fixed, it also covers the error in direction.
    """
    blocks = neighbours[: 24 if neighbours.shape[1] == 1 else 6]
    if len(blocks) < 6:
        return np.empty((0, signal.shape[1]))
    moved = signal @ np.linalg.pinv(blocks, rcond=1e-3) @ blocks
    # An offset within ± half a step has a variance of 1/12, shared by an axis's two neighbours.
    # It is doubled, since offsets are not normal and the field is not linear in them.
    return np.concatenate(moved) / np.sqrt(2 * len(blocks))
