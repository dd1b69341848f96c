"""Fit a person's points to a scalp, which may be scaled as far as they support. Nothing here communicates.

The fit is the maximum of a posterior over a turn, a shift, three scales and the points' heights. Each kind of
evidence and each prior is a residual in standard deviations, so the curvature there says how sure the fit is.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Floats, Ints, transformed
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.sensors.fitting import head_frame, landmark_fit

# Standard deviations in metres. A point's distance from the scalp starts at _SCALP_ERROR, which counts
# as _PRIOR_POINTS points, and is then learnt. Neighbours err together, so all points count as at most
# _SCALP_POINTS independent ones.
_SCALP_ERROR, _PRIOR_POINTS, _SCALP_POINTS = 0.004, 3, 30
# Points cover only the top of a head, so a height that they share would pass for a shift downwards.
_STANDOFF = 0.005  # of electrodes above the scalp
_SHAPE_POINTS = 12  # of a head shape, to tell the standoff from a template's size
_SKIN_LEVEL = 0.0015  # of all points above a person's own scalp: hair, and the MRI's threshold
_FIDUCIAL_ERROR = 0.003
# Laboratories mark the ears at the canal, the tragus or the helix. That moves both ears alike, and
# changes the size of the fiducials' triangle without changing the head's.
_EAR_CONVENTION, _TRIANGLE_SIZE = 0.012, 0.08
_SAME_MARKS = 2 / 3  # of those errors remain if both sets were marked on one person
_CAP_ERROR, _CAP_POINTS = 0.010, 4  # of electrodes about their standard places; a cap slips as a whole
_HELMET_ERROR = 0.004
_DEEPEST_COIL = 0.010  # a coil deeper in the head shows a wrong head position, which a fit must not hide
_PROPORTIONS = 0.04  # of the log of each axis' scale about their mean
_WRONG_UNIT = 3  # no head is this many times another's size
_MOST_POINTS, _ROUNDS = 400, 15

_TURN, _SHIFT, _SCALES, _HEIGHT, _LEVEL = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10
_LEVER = 0.1  # metres for each unit of an unknown length, so that all unknowns are of one size


@dataclass(frozen=True)
class SizePrior:
    """A normal law of the log of a head's size against the scalp's, and its share of all heads."""

    mean: float
    deviation: float
    share: float = 1.0

    def log_evidence(self, size: float, variance: float) -> float:
        """Return the log probability of measuring this log size with this variance, up to a constant."""
        spread = variance + self.deviation**2
        return float(np.log(self.share) - (np.log(spread) + (size - self.mean) ** 2 / spread) / 2)


# Adults are near the template's size. A child's head is believed only where an adult's cannot explain
# the points.
PEOPLE = (SizePrior(0.0, 0.05, 0.9), SizePrior(np.log(0.75), 0.15, 0.1))
ANY_SIZE = (SizePrior(0.0, 1.0),)
SAME_SIZE = ()


def _no_points() -> Floats:
    return np.empty((0, 3))


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What is known of a head's place, with points in the sensors' frame and targets in the scalp's.

    Attributes:
        electrodes: Points on the scalp, or a little above it.
        shape: Points on the scalp.
        fiducials: The left ear, the nasion and the right ear, and then their targets.
        same_marks: Whether both sets of fiducials were marked on this person, probably by one convention.
        named: Electrodes whose names give their places, and then those places.
        coils: Points that lie at least `clearance` above the scalp, and so limit a template's size.
    """

    electrodes: Floats = field(default_factory=_no_points)
    shape: Floats = field(default_factory=_no_points)
    fiducials: tuple[Floats, Floats] | None = None
    same_marks: bool = False
    named: tuple[Floats, Floats] | None = None
    coils: Floats = field(default_factory=_no_points)
    clearance: float = 0.0


@dataclass(frozen=True, eq=False)
class ScalpFit:
    """The rigid `matrix` takes the points onto `scales * scalp`.

    `shift`, in metres at the middle of the brain, and `turn`, in radians, are deviations for each axis.
    """

    matrix: Floats
    scales: Floats
    shift: float
    turn: float


def fit_scalp(scalp: Surface, middle: Floats, evidence: Evidence, sizes: tuple[SizePrior, ...]) -> ScalpFit:
    """Fit by iterated closest points, starting from the fiducials or the named electrodes.

    `middle` is the middle of the brain, in the scalp's frame. Without `sizes`, the scales are 1.
    """
    problem = _Problem(scalp, middle, evidence, stretch=bool(sizes))
    unknowns, covariance = problem.solve(ANY_SIZE[0], np.zeros(_LEVEL + 1))
    if sizes == PEOPLE:
        # The size that the points give by themselves chooses among the priors.
        size = np.log(problem.unpack(unknowns)[1]).mean()
        prior = max(PEOPLE, key=lambda each: each.log_evidence(size, covariance[_SCALES, _SCALES].mean()))
        # Electrodes stand above the scalp and never below it, so they may explain only a large head.
        problem.has_standoff |= bool(size > 0)
        unknowns, covariance = problem.solve(prior, unknowns)
        if -_DEEPEST_COIL < problem.lowest_coil(unknowns) < evidence.clearance:
            problem.has_helmet = True
            unknowns, covariance = problem.solve(prior, unknowns)
    variances = np.diag(covariance)
    shift, turn = _LEVER * np.sqrt(variances[_SHIFT].mean()), np.sqrt(variances[_TURN].mean())
    return ScalpFit(*problem.unpack(unknowns), float(shift), float(turn))


class _Problem:
    """The residuals. Turns and scales act about the middle of the brain, so that the shift is its own."""

    def __init__(self, scalp: Surface, middle: Floats, evidence: Evidence, *, stretch: bool) -> None:
        step = 1 + len(evidence.shape) // _MOST_POINTS
        self.evidence = evidence = replace(evidence, shape=evidence.shape[::step])
        self.scalp, self.middle, self.stretch = scalp, middle, stretch
        self.tree, self.normals = KDTree(scalp.points), scalp.vertex_normals()
        self.points = np.vstack([evidence.electrodes, evidence.shape])
        self.has_standoff = not stretch or len(evidence.shape) >= _SHAPE_POINTS
        self.has_helmet = False
        pair = evidence.fiducials or evidence.named
        assert pair is not None
        own, targets = pair
        self.size = 1 / landmark_fit(own, targets)[1] if stretch else 1.0
        if not 1 / _WRONG_UNIT < self.size < _WRONG_UNIT:
            raise ValueError(
                f"it is {self.size:.2g} times the head's size. Check its unit and its fiducials."
            )
        if evidence.fiducials is not None:
            self.whitener = _fiducial_whitener(targets, evidence.same_marks)
        self.start = landmark_fit(own, self.size * (targets - self.middle))[0]

    def unpack(self, unknowns: Floats) -> tuple[Floats, Floats]:
        from scipy.spatial.transform import Rotation

        scales = self.size * np.exp(unknowns[_SCALES]) if self.stretch else np.ones(3)
        step = np.eye(4)
        step[:3, :3] = Rotation.from_rotvec(unknowns[_TURN]).as_matrix()
        step[:3, 3] = _LEVER * unknowns[_SHIFT] + scales * self.middle
        return step @ self.start, scales

    def solve(self, prior: SizePrior, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return the most probable unknowns and their covariance, by Gauss–Newton steps."""
        from scipy.optimize import approx_fprime

        for _ in range(_ROUNDS):
            nearest = self._nearest(unknowns)
            weights = _scalp_weights(self._heights(unknowns, nearest)[0])
            given = nearest, weights, prior
            jacobian = approx_fprime(unknowns, self._residuals, 1e-6, *given)
            covariance = np.linalg.inv(jacobian.T @ jacobian)
            unknowns = unknowns - covariance @ jacobian.T @ self._residuals(unknowns, *given)
        return unknowns, covariance

    def lowest_coil(self, unknowns: Floats) -> float:
        return float(self._heights(unknowns, self._nearest(unknowns))[1].min(initial=np.inf))

    def _nearest(self, unknowns: Floats) -> Ints:
        matrix, scales = self.unpack(unknowns)
        return self.tree.query(transformed(matrix, np.vstack([self.points, self.evidence.coils])) / scales)[1]

    def _heights(self, unknowns: Floats, nearest: Ints) -> tuple[Floats, Floats]:
        """Return how far the scalp's points and the coils lie above the planes of their nearest nodes."""
        matrix, scales = self.unpack(unknowns)
        normals = self.normals[nearest] / scales
        offsets = transformed(matrix, np.vstack([self.points, self.evidence.coils]))
        offsets -= scales * self.scalp.points[nearest]
        heights = np.vecdot(offsets, normals) / np.linalg.norm(normals, axis=1)
        count = len(self.points)
        standoff = unknowns[_HEIGHT] * self.has_standoff * (np.arange(count) < len(self.evidence.electrodes))
        level = 0 if self.stretch else unknowns[_LEVEL]  # a template's size takes it up
        return heights[:count] - _LEVER * (standoff + level), heights[count:]

    def _residuals(self, unknowns: Floats, nearest: Ints, weights: Floats, prior: SizePrior) -> Floats:
        evidence, (matrix, scales) = self.evidence, self.unpack(unknowns)
        on_scalp, coils = self._heights(unknowns, nearest)
        parts = [
            weights * on_scalp,
            self.has_helmet * np.minimum(coils - evidence.clearance, 0) / _HELMET_ERROR,
            _LEVER * unknowns[[_HEIGHT, _LEVEL]] / [_STANDOFF, _SKIN_LEVEL],
        ]
        if evidence.fiducials is not None:
            own, targets = evidence.fiducials
            parts.append(self.whitener @ (transformed(matrix, own) / scales - targets).ravel())
        if evidence.named is not None:
            own, targets = evidence.named
            weight = np.sqrt(min(1, _CAP_POINTS / len(own))) / _CAP_ERROR
            parts.append(weight * (transformed(matrix, own) / scales - targets).ravel())
        if self.stretch:
            logs = np.log(scales)
            parts += [(logs - logs.mean()) / _PROPORTIONS, [(logs.mean() - prior.mean) / prior.deviation]]
        else:
            parts.append(unknowns[_SCALES])  # unused, and held at zero
        return np.concatenate(parts)


def _scalp_weights(heights: Floats) -> Floats:
    """Return one over each point's deviation. Points on the nose or in the hair count less."""
    if not len(heights):
        return heights
    spread = 1.4826 * np.median(np.abs(heights))  # a standard deviation that ignores those points
    error = np.sqrt(np.average([_SCALP_ERROR**2, spread**2], weights=[_PRIOR_POINTS, len(heights)]))
    return np.sqrt(min(1, _SCALP_POINTS / len(heights))) / np.hypot(error, heights / 3)


def _fiducial_whitener(targets: Floats, same_marks: bool) -> Floats:
    """Return the matrix that makes the nine errors of the fiducials independent, with deviation one."""
    _, forward, up = head_frame(targets)[:3, :3]
    ears = _EAR_CONVENTION * np.array([[1], [0], [1]])
    modes = np.reshape([ears * forward, ears * up, _TRIANGLE_SIZE * (targets - targets.mean(axis=0))], (3, 9))
    modes *= _SAME_MARKS if same_marks else 1
    return np.linalg.inv(np.linalg.cholesky(_FIDUCIAL_ERROR**2 * np.eye(9) + modes.T @ modes))
