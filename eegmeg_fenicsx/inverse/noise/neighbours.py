"""Tell two neighbouring sources from one dipole that turns.

In EEG, the fields of neighbours differ by little more than the head's errors, and one free dipole between
them takes up both by turning. But a piece of cortex cannot turn, and its error has its own time course. So
here source k has one course s_k, and all columns of the data together have the covariance

    I ⊗ N + Σ_k s_k·s_kᵀ ⊗ (M_k·M_kᵀ/3 + E_k).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.noise.evidence import Fit, FittedSource
from eegmeg_fenicsx.inverse.noise.model_error import SURROUNDINGS, SourceErrors, source_errors
from eegmeg_fenicsx.inverse.noise.survey import Sighting, Survey, inverse_root
from eegmeg_fenicsx.inverse.results import WIDEST_PLACE
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

_MOST_COLUMNS, _MOST_DIPOLES = 4, 6  # the work grows with the cube of each
_LEADING = 0.8  # of each source's energy must lie in those columns
_FINEST = 1e-6  # of the data's energy; less noise would drown in the rounding of the inverses
_TURNING = 5.0  # the energy of a dipole's further directions, in variances of the noise
_PROMISING = 6.0  # nats that a new source must add before the others make room for it
_DECISIVE = 8.0  # nats; a needless source gains a few, as it takes up errors of the head
_FARTHEST = 0.06  # metres; one dipole cannot pass for two that are further apart
_EXTENT = 0.1**2  # the ν of every source
_ROUNDS, _LAST_ROUNDS = 6, 2
_FREE_MOVE = 0.005  # metres that the others may move while a source seeks its place, until the last rounds


@dataclass(frozen=True, eq=False)
class _Dipole:
    """A source that does not turn: its field and error for a unit moment, and its moment in each column."""

    sighting: Sighting
    errors: SourceErrors
    field: Floats
    error: Floats
    course: Floats

    @property
    def unit_course(self) -> Floats:
        return self.course / np.linalg.norm(self.course)

    @property
    def pattern(self) -> Floats:
        """M·Mᵀ/3 + E."""
        return self.sighting.block.T @ self.sighting.block / 3 + self.error

    def along_course(self, covariance: Floats) -> Floats:
        return _kron(np.outer(self.course, self.course), covariance)

    def leeway(self, move: float = 0.0) -> Floats:
        """Return the covariance that any other course would add, and a move of this many metres."""
        others = self.course @ self.course * np.eye(len(self.course)) - np.outer(self.course, self.course)
        slopes = move * self.errors.slopes
        changed = _kron(others / len(others), np.outer(self.field, self.field))
        return changed + self.along_course(slopes.T @ slopes)


def parted_sources(survey: Survey, data: Floats, fit: Fit, amounts: Uncertainty) -> tuple[FittedSource, ...]:
    """Return the fit's sources anew if some prove to be neighbours, and else nothing. Collective."""
    given = survey.given
    # MEG's sharper fields part neighbours without this, and noise of unknown pattern would imitate them.
    if given.lead.components != 3 or not given.electric.all() or fit.distrusted:
        return ()
    turns = any(_turning(source, fit) > _TURNING for source in fit.sources)
    few = len(fit.sources) <= _MOST_DIPOLES and all(_leads(source) for source in fit.sources)
    if not given.lead.comm.bcast(turns and few):
        return ()
    leading = (data / np.sqrt(fit.inflation))[:, :_MOST_COLUMNS]
    noise = fit.noise * max(1.0, _FINEST * np.sum(leading**2))
    search = _SteadySearch(survey, leading, noise, amounts)
    dipoles, evidence = search.best([source.sighting for source in fit.sources])
    sources = tuple(search.fitted(dipoles, evidence, k, data.shape[1]) for k in range(len(dipoles)))
    return sources if sum(source.parted for source in sources) > 1 else ()


def _kron(in_time: Floats, in_space: Floats) -> Floats:
    return np.asarray(np.kron(in_time, in_space), np.float64)


def _turning(source: FittedSource, fit: Fit) -> float:
    field = inverse_root(fit.noise) @ source.sighting.block.T @ source.sighting.moment
    return float(np.sum(np.linalg.svd(field, compute_uv=False)[1:] ** 2))


def _leads(source: FittedSource) -> bool:
    """Whether the source lies mostly in the columns that are fitted again."""
    energies = np.sum((source.sighting.block.T @ source.sighting.moment) ** 2, axis=0)
    return bool(energies[:_MOST_COLUMNS].sum() >= _LEADING * energies.sum())


class _SteadySearch:
    """Fits dipoles that do not turn. Its methods are collective."""

    def __init__(self, survey: Survey, data: Floats, noise: Floats, amounts: Uncertainty) -> None:
        self._survey, self._amounts, self._agreed = survey, amounts, survey.given.lead.comm.bcast
        self._size, self._columns = data.shape
        self._data, self._noise = data.T.ravel(), _kron(np.eye(self._columns), noise)

    def best(self, sightings: list[Sighting]) -> tuple[list[_Dipole], float]:
        """Start from the main direction of each source, and add neighbours while each is decisive."""
        starts = []
        for seen in sightings:
            moment = seen.moment[:, : self._columns]
            course = np.linalg.svd(moment)[2][0]
            starts.append(self._dipole(replace(seen, moment=moment @ course[:, None]), course))
        dipoles, evidence = self._settled(starts)
        while len(dipoles) < min(_MOST_DIPOLES, self._size // 4, self._survey.tree.n):
            more, raised = self._grown(dipoles)
            if not self._agreed(raised > evidence + _DECISIVE) or not self._adds_neighbour(dipoles, more):
                break
            dipoles, evidence = more, raised
        return dipoles, evidence

    def fitted(self, dipoles: list[_Dipole], evidence: float, k: int, columns: int) -> FittedSource:
        """Describe a dipole as the evidence search does, for data of this many columns."""
        dipole, others = dipoles[k], dipoles[:k] + dipoles[k + 1 :]
        moment = np.outer(dipole.errors.direction, np.pad(dipole.course, (0, columns - self._columns)))
        radius = self._agreed(self._sighted(dipoles, k, 2 * _FREE_MOVE).radius)
        # Too close, or without a place of its own, it may as well be part of a patch whose activity shifts.
        apart = SURROUNDINGS <= self._distances(dipoles)[k].min() < _FARTHEST and radius <= WIDEST_PLACE
        parted = apart and self._agreed(evidence > self._settled(others)[1] + _DECISIVE)
        power = float(dipole.course @ dipole.course) / columns
        seen = replace(dipole.sighting, theta=power / 3, moment=moment, radius=radius)
        return FittedSource(seen, dipole.errors, seen.theta, power, parted=bool(parted))

    def _adds_neighbour(self, before: list[_Dipole], after: list[_Dipole]) -> bool:
        """Whether there are neighbours now, and no two have become pieces of one patch."""
        old, new = self._distances(before), self._distances(after)
        return bool(new.min() < _FARTHEST and np.sum(new < SURROUNDINGS) <= np.sum(old < SURROUNDINGS))

    def _distances(self, dipoles: list[_Dipole]) -> Floats:
        places = self._survey.tree.data[[dipole.sighting.location for dipole in dipoles]]
        return cdist(places, places) + np.diag(np.full(len(places), np.inf))

    def _dipole(self, seen: Sighting, unit_course: Floats) -> _Dipole:
        errors = source_errors(self._survey, seen, self._amounts)
        error = errors.grid + errors.head + _EXTENT * errors.extent
        course = (errors.direction @ seen.moment[:, 0] or 1e-30) * unit_course
        return _Dipole(seen, errors, errors.direction @ seen.block, error, course)

    def _covariance(self, dipoles: list[_Dipole]) -> Floats:
        return sum((dipole.along_course(dipole.pattern) for dipole in dipoles), self._noise)

    def _sight(self, covariance: Floats, unit_course: Floats, others: list[_Dipole]) -> Sighting:
        """Estimate the field that has this course, and find its source."""
        design = _kron(unit_course[:, None], np.eye(self._size))
        weighted = cho_solve(cho_factor(covariance), design)
        noise = np.linalg.inv(design.T @ weighted)
        field = noise @ (self._data @ weighted)
        return self._survey.sight(field[:, None], noise, [other.sighting.location for other in others])

    def _sighted(self, dipoles: list[_Dipole], k: int, move: float) -> Sighting:
        """Seek one dipole's place under its own errors, while all courses and the others' places may give."""
        dipole, others = dipoles[k], dipoles[:k] + dipoles[k + 1 :]
        covariance = self._covariance(others) + dipole.along_course(dipole.error) + dipole.leeway()
        return self._sight(
            sum((other.leeway(move) for other in others), covariance), dipole.unit_course, others
        )

    def _grown(self, dipoles: list[_Dipole]) -> tuple[list[_Dipole], float]:
        """Add a dipole whose course is first that of the residual, or that of another."""
        covariance = sum((dipole.leeway(2 * _FREE_MOVE) for dipole in dipoles), self._covariance(dipoles))
        residual = inverse_root(self._noise) @ self._noise @ np.linalg.solve(covariance, self._data)
        courses = [*np.linalg.svd(residual.reshape(self._columns, -1), full_matrices=False)[0].T[:2]]
        courses += [dipole.unit_course for dipole in dipoles]
        seen = [self._sight(covariance, course, dipoles) for course in courses]
        if self._agreed(max(each.gain for each in seen) < _PROMISING):
            return dipoles, -np.inf
        best = self._agreed(np.argsort([-each.gain for each in seen], kind="stable")[:2])
        fits = [self._settled([*dipoles, self._dipole(seen[k], courses[k])]) for k in best]
        return fits[self._agreed(int(np.argmax([evidence for _, evidence in fits])))]

    def _settled(self, dipoles: list[_Dipole]) -> tuple[list[_Dipole], float]:
        """Fit the courses and the places by turns. Return the best dipoles, and their log evidence."""
        best, highest = dipoles, -np.inf
        for turn in range(_ROUNDS + 1):
            dipoles, likelihood = self._with_best_courses(dipoles)
            if self._agreed(likelihood > highest):
                best, highest = list(dipoles), likelihood
            if turn == _ROUNDS:
                break
            places = [dipole.sighting.location for dipole in dipoles]
            for k, dipole in enumerate(dipoles):
                seen = self._sighted(dipoles, k, _FREE_MOVE if turn < _ROUNDS - _LAST_ROUNDS else 0.0)
                dipoles[k] = self._dipole(seen, dipole.unit_course)
            if places == [dipole.sighting.location for dipole in dipoles]:
                break
        # The courses and places were fitted. This is what averaging over them would cost.
        covariance = self._covariance(best)
        widened = sum((dipole.leeway() for dipole in best), covariance)
        cost = 0.5 * (np.linalg.slogdet(widened)[1] - np.linalg.slogdet(covariance)[1])
        return best, highest - cost - sum(self._sighted(best, k, 0.0).rarity for k in range(len(best)))

    def _with_best_courses(self, dipoles: list[_Dipole]) -> tuple[list[_Dipole], float]:
        """Return them with the courses of the highest likelihood, and its logarithm."""
        courses, patterns = (np.array([getattr(d, name) for d in dipoles]) for name in ("course", "pattern"))
        scales = np.linalg.norm(courses, axis=1, keepdims=True)
        blocks = (self._columns, self._size) * 2

        def cost(scaled: Floats) -> tuple[float, Floats]:
            tried = scales * scaled.reshape(courses.shape)
            added = np.tensordot(np.einsum("ka,kb->kab", tried, tried), patterns, (0, 0))
            root = inverse_root(self._noise + added.transpose(0, 2, 1, 3).reshape(self._noise.shape))
            precision = root.T @ root
            pull = precision @ self._data
            excess = np.tensordot(
                patterns, (precision - np.outer(pull, pull)).reshape(blocks), ((1, 2), (1, 3))
            )
            slopes = scales * np.einsum("kab,kb->ka", excess, tried)
            return 0.5 * pull @ self._data - np.log(np.diag(root)).sum(), slopes.ravel()

        options = {"maxiter": 12, "ftol": 1e-4}
        found = minimize(cost, (courses / scales).ravel(), jac=True, method="L-BFGS-B", options=options)
        fitted = scales * self._agreed(found.x).reshape(courses.shape)
        return [replace(d, course=course) for d, course in zip(dipoles, fitted, strict=True)], -found.fun
