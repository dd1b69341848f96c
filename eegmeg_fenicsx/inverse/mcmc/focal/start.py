"""Where the chains start, and which places they are offered. Neither changes what they converge to."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.threads import in_parts
from eegmeg_fenicsx.inverse.mcmc.focal.state import State, empty_state
from eegmeg_fenicsx.inverse.model.build import Tables
from eegmeg_fenicsx.inverse.model.rivals import UNKNOWN

_MOST_FITTED = 10
_MOST_COURSES = 8
_HEAD_ERROR = 0.1  # of the data's amplitude; the fit leaves this much unexplained, and the chain goes on


class Scanner:
    """Scores places as one more member, beside others whose own columns are projected out.

    Its methods count the scanned places only.
    """

    def __init__(self, tables: Tables, variances: Floats) -> None:
        # One shape of noise must do for all components here.
        levels = np.exp(np.log(variances).mean(axis=1, keepdims=True))
        self.deviations, self._levels = np.sqrt(np.mean(variances / levels, axis=0)), np.sqrt(levels)
        self.places, self._groups = np.unique(tables.scanned, return_inverse=True)
        self._sizes, chances = tables.sizes[self.places, 0], np.bincount(self._groups, tables.chances)
        self._shares = tables.chances / (chances[self._groups] + 1e-300)
        own = np.arange(self._sizes.max()) < self._sizes[:, None]
        self.blocks = tables.fields[self.places, : own.shape[1]]
        self.blocks[~own] = 0
        self.blocks /= self.deviations.astype(self.blocks.dtype)
        self._grams = np.ascontiguousarray((self.blocks @ self.blocks.mT).transpose(1, 2, 0), float)
        rates = tables.rates.sum(axis=1)[tables.kinds[self.places]]
        with np.errstate(divide="ignore"):
            self.prior = np.log(chances * rates * self.blocks.any(axis=(1, 2)))

    def spread(self, hints: Floats) -> Floats:
        """Share out what each scanned place has among the places that it stands for."""
        return hints[self._groups] * self._shares

    def span(self, places: list[int]) -> Floats:
        """Return orthonormal rows for the fields that these places can give."""
        blocks = self.blocks[places].astype(float)
        _, sizes, rows = np.linalg.svd(blocks.reshape(-1, blocks.shape[2]), full_matrices=False)
        return rows[sizes > 0.05 * np.linalg.norm(blocks, axis=(1, 2)).min(initial=1)]

    def scores(self, data: Floats, others: list[int]) -> tuple[Floats, Floats]:
        """Return about the log odds for a member at each place, and the weights of its columns."""
        span, whitened = self.span(others), data / self._levels / self.deviations
        whitened = whitened - whitened @ span.T @ span
        # Components that hold only noise would blur the scan.
        energies = np.sum(whitened**2, axis=1)
        loud = whitened * np.sqrt(energies / (energies + whitened.shape[1] + 1e-300))[:, None]
        courses = np.linalg.svd(loud, full_matrices=False)[0][:, :_MOST_COURSES]
        rows = np.r_[courses.T @ whitened, span].astype(self.blocks.dtype)
        scores, weights = zip(
            *in_parts(partial(self._scan, rows, courses.shape[1]), len(self.places)), strict=True
        )
        return np.concatenate(scores), np.concatenate(weights)

    def _scan(self, rows: Floats, courses: int, part: slice) -> tuple[Floats, Floats]:
        """The first rows are the patterns of the data's `courses`, and the rest span the others' fields."""
        own = self._grams[..., part]
        products = np.array([rows @ self.blocks[part, i].T for i in range(len(own))], float)
        seen, hidden = np.split(products, [courses], axis=1)
        grams = own - np.einsum("ikp,jkp->ijp", hidden, hidden)
        solved = _solved(grams, 3e-3 * np.trace(own) + 1e-300, seen)
        course = np.einsum("ikp,ikp->kp", seen, solved)
        for _ in range(3):
            course /= np.linalg.norm(course, axis=0) + 1e-300
            weights = np.einsum("ikp,kp->ip", solved, course)
            course = np.einsum("ikp,ip->kp", seen, weights)
        energy = np.linalg.norm(course, axis=0)
        return (energy - courses - self._sizes[part] * np.log1p(energy)) / 2 + self.prior[part], weights.T


def _solved(grams: Floats, ridge: Floats, right: Floats) -> Floats:
    """Solve small systems, with the place as the last axis, by Gauss and Jordan. LAPACK is slow at these."""
    size = len(grams)
    both = np.concatenate([grams + np.eye(size)[:, :, None] * ridge, right], axis=1)
    for i in range(size):
        both[i] /= both[i, i].copy()
        for j in set(range(size)) - {i}:
            both[j] -= both[j, i] * both[i]
    return both[:, size:]


@dataclass(frozen=True, eq=False)
class Start:
    """A greedy fit, from which every chain goes its own way."""

    places: list[int]
    weights: Floats
    excess: Floats
    brain: float
    hints: Floats

    def state(self, tables: Tables) -> State:
        state, count = empty_state(tables), len(self.places)
        state.members[0], state.places[:count] = count, self.places
        state.weights[:count, : self.weights.shape[1]] = self.weights
        state.patterns[:count] = np.einsum("mi,mir->mr", state.weights[:count], tables.fields[self.places])
        state.excess[0], state.common[0] = self.excess, np.median(self.excess)
        state.excess[1] = state.common[1] = self.brain
        state.hints[1:] = np.cumsum(self.hints)
        # The first shape is white, and its loudest regime holds no course back.
        state.regimes[:] = np.flatnonzero(tables.shapes == 0)[-1]
        return state


def greedy_start(tables: Tables) -> Start:
    """Add the best member while the odds favour one, and after each let all move to their best places."""
    data, quiet = tables.data, tables.quiet
    # Sources hardly reach the last directions, so these show how loud the noise is at least.
    levels = np.maximum(np.median((data**2 / quiet)[:, data.shape[1] // 2 :], axis=1) / 0.455, 1)
    energies = np.sum(data**2, axis=1, keepdims=True)
    scanner = Scanner(tables, levels[:, None] * quiet + _HEAD_ERROR**2 * energies * _shares(tables.brain))
    places: list[int] = []
    while len(places) < min(_MOST_FITTED, data.shape[1] // 6 + 1):
        scores = scanner.scores(data, places)[0]
        if scores.max() < 0:
            break
        places.append(int(scores.argmax()))
        for member in [*range(len(places))] * (1 + (len(places) <= 3)) * (len(places) > 1):
            places[member] = int(scanner.scores(data, places[:member] + places[member + 1 :])[0].argmax())

    prior, weights = softmax(scanner.prior), np.zeros((len(places), scanner.blocks.shape[1]))
    hints = [_offered(scanner.scores(data, places)[0])]
    for member, place in enumerate(places):
        scores, fitted = scanner.scores(data, places[:member] + places[member + 1 :])
        hints.append(_offered(scores))
        weights[member] = (
            fitted[place]
            * np.sqrt(tables.sizes[scanner.places[place], 0])
            / (np.linalg.norm(fitted[place]) or 1)
        )
    span = scanner.span(places)
    left = data - (data / scanner.deviations) @ span.T @ span * scanner.deviations
    excess = np.log(np.maximum(np.mean(left**2 / quiet, axis=1) - 1, np.exp(tables.excess[0])))
    # No scan can find an unknown pattern, and members reach it only by a jump.
    prior[tables.kinds[scanner.places] == UNKNOWN] = 1.0
    # Most components of a window hold only noise. If it is the brain's, the fit has taken it for sources.
    by_brain = np.sum(data**2 - quiet, axis=1) / tables.brain.sum(axis=1)
    brain = max(np.quantile(by_brain, 0.3) * (len(data) > 3), np.exp(tables.excess[0]))
    offered = scanner.spread(prior + hints[0] + np.mean(hints, axis=0))
    return Start(scanner.places[places].tolist(), weights, excess, float(np.log(brain)), offered)


def offer_more(tables: Tables, state: State) -> None:
    """During the warm-up, add to the hints the places that the chain's own residual points to."""
    scanner = Scanner(tables, 1 / state.precisions)
    state.hints[1:] += np.cumsum(scanner.spread(_offered(scanner.scores(state.residual, [])[0])))


def _shares(variances: Floats) -> Floats:
    return variances[0] / variances[0].sum()


def _offered(scores: Floats) -> Floats:
    """Widen the scan's peak, since it knows nothing of the head's errors."""
    height = scores.max() - np.median(scores[np.isfinite(scores)])
    return softmax(scores / max(1.5, height / 20))
