"""The noise that is really in the data, from the evidence of a model with a few sources.

Each column of the data has the covariance λ(I + ρ·G + Σ θ_j M_j M_jᵀ), where G ∝ MMᵀ is what
activity all over the brain gives. λ ≥ 1 and ρ ≥ 0 take up whatever the noise covariance missed.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from eegmeg_fenicsx.arrays import Floats
from eegmeg_fenicsx.inverse.gain import Gain, squared_norms

_BACKGROUNDS = np.r_[0.0, np.logspace(-2, 4, 19)]  # the values of ρ that are tried
_MOST_SOURCES = 8
_PATIENCE = 3  # the evidence may fall until the last of several sources is in


@dataclass(frozen=True, eq=False)
class FittedSource:
    """One source of the fit: its location, its columns of M, its θ, and the log odds against its place."""

    location: int
    block: Floats
    theta: float
    penalty: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The sources, λ for each column of the data, ρ, and the log evidence."""

    inflation: Floats
    background: float = 0.0
    evidence: float = -np.inf
    sources: list[FittedSource] = field(default_factory=list)


def fit_evidence(gain: Gain, data: Floats, spectrum: Floats) -> Fit:
    """Add sources greedily, and return the fit of the highest evidence that has any. Collective.

    `gain` and `data` are in the eigenbasis of G, whose eigenvalues are `spectrum`.
    """
    best = Fit(np.ones(data.shape[1]))
    fit = _refit_noise(best, data, spectrum)
    most = min(_MOST_SOURCES, gain.count, max(1, gain.sensors // (3 * gain.components)))
    while len(fit.sources) < min(most, len(best.sources) + _PATIENCE):
        for adding in (True, False):
            scan = _Scan(gain, data / np.sqrt(fit.inflation), 1 + fit.background * spectrum)
            sources = list(fit.sources)
            if adding:
                sources.append(scan.best_source(sources))
            else:
                for _ in fit.sources:
                    sources = [*sources[1:], scan.best_source(sources[1:])]
            fit = _refit_noise(replace(fit, sources=sources), data, spectrum)
        best = fit if fit.evidence > best.evidence else best
    return best


def source_fields(sources: list[FittedSource], sensors: int) -> Floats:
    """Return U, such that UᵀU is the covariance that the sources give."""
    return np.concatenate([np.empty((0, sensors)), *(np.sqrt(s.theta) * s.block for s in sources)])


def _refit_noise(fit: Fit, data: Floats, spectrum: Floats) -> Fit:
    """Climb the evidence in λ, ρ and θ, with the sources held in place."""
    sensors, columns = data.shape
    precisions = 1 / (1 + _BACKGROUNDS[:, None] * spectrum)
    parameter_cost = 0.5 * np.log(data.size)  # as in the Bayesian information criterion
    for _ in range(6 if fit.sources else 1):
        fields = source_fields(fit.sources, sensors)
        weighted = fields * precisions[:, None, :]
        inner = np.eye(len(fields)) + weighted @ fields.T
        weights = np.linalg.solve(inner, weighted @ data)
        misfits = np.einsum("rs,rsc->rc", precisions, (data - fields.T @ weights) ** 2)
        misfits += (weights**2).sum(axis=1)
        inflation = np.maximum(misfits / sensors, 1.0)
        log_determinants = np.linalg.slogdet(inner)[1] - np.log(precisions).sum(axis=1)
        evidence = -0.5 * (misfits / inflation + sensors * np.log(inflation)).sum(axis=1)
        evidence -= columns / 2 * log_determinants + parameter_cost * (_BACKGROUNDS > 0)
        best = int(evidence.argmax())
        spread = (weights[best] ** 2 / inflation[best]).mean(axis=1) + np.diag(np.linalg.inv(inner[best]))
        growth = [part.mean() for part in np.array_split(spread, max(1, len(fit.sources))) if len(part)]
        sources = [replace(s, theta=s.theta * g) for s, g in zip(fit.sources, growth, strict=True)]
        total = evidence[best] - sum(s.penalty for s in sources)
        fit = Fit(inflation[best], float(_BACKGROUNDS[best]), total, sources)
    return fit


class _Scan:
    """Finds the location whose source adds most evidence, under noise of the given variances."""

    def __init__(self, gain: Gain, data: Floats, variances: Floats) -> None:
        self.gain, self.data, self.precision = gain, data, 1 / variances
        self.grams = np.empty((len(gain.blocks), gain.components, gain.components))
        for chunk in gain.chunks():
            blocks = gain.blocks[chunk]
            self.grams[chunk] = (blocks * self.precision) @ blocks.transpose(0, 2, 1)

    def best_source(self, others: list[FittedSource]) -> FittedSource:
        gain, columns = self.gain, self.data.shape[1]
        fields = source_fields(others, gain.sensors)
        factor = np.linalg.cholesky(np.eye(len(fields)) + (fields * self.precision) @ fields.T)
        taken = np.linalg.solve(factor, fields * self.precision)  # C⁻¹ = diag(precision) − takenᵀ·taken
        residual = self.precision[:, None] * self.data - taken.T @ (taken @ self.data)
        projections, overlaps = np.split(gain.adjoint(np.c_[residual, taken.T]), [columns], axis=2)
        grams = self.grams - np.einsum("ijk,ilk->ijl", overlaps, overlaps)

        # By moments, as the projections' covariance is S + θS² for a block S of `grams`.
        theta = squared_norms(projections) / (columns * squared_norms(grams) + 1e-300)
        inner = np.eye(gain.components) + theta[:, None, None] * grams
        explained = theta * np.einsum("ijk,ijk->i", projections, np.linalg.solve(inner, projections))
        evidence = gain.joined(0.5 * (explained - columns * np.linalg.slogdet(inner)[1]))
        evidence[[other.location for other in others]] = -np.inf
        best = np.argmax(evidence.round(6), keepdims=True)  # rounding keeps ties alike on any ranks
        # One more nat stands for the choice of θ.
        penalty = 1 + np.log(gain.count) + evidence.max() - logsumexp(evidence)
        return FittedSource(int(best[0]), gain.pick(gain.blocks, best)[0], gain.pick(theta, best)[0], penalty)
