"""The noise that is really in the data, from the evidence of a model with a few sources.

Column c of the data has the covariance

    λ_c · (I + Σ_i ρ_i·B_i + Σ_k [θ_k·M_k·M_kᵀ + |q_k|²·(E_k + ν_k·X_k)]).

λ ≥ 1 takes up what the noise covariance missed everywhere, and the backgrounds B what it missed of the
brain's own noise. Source k has the moment q, the errors E of the grid and the head, and the extent X.
"""

from dataclasses import dataclass, replace
from math import lgamma

import numpy as np
from scipy.spatial.distance import cdist

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.noise.model_error import SURROUNDINGS, SourceErrors, source_errors
from eegmeg_fenicsx.inverse.noise.survey import Sighting, Survey, inverse_root
from eegmeg_fenicsx.inverse.noise.temporal import BaselineNoise
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty

MOST_SOURCES = 20  # as many as the sampler moves
SOURCE_RATE = 0.4  # the prior's mean number; it is low since real noise has heavier tails than a normal law
_PATIENCE = 3  # the evidence may fall until the last of several sources is in
_HOPELESS = 3.0  # nats below the best fit at which the search ends, unless the noise could hide sources
_LOUD = 4.0  # times the variance given
_STEPS = 6
_FIRST_COST = 2.0  # nats; real noise has a dipole's pattern more often than a normal law allows
_THETA_COST = 1.0  # θ is fitted, not averaged over its prior, which flatters the evidence by about a nat
_FAINTNESS_COST = 2.0  # nats for each factor e by which a source adds less evidence than the strongest
_SMALL_EXTENT = 0.1**2  # the prior of ν is ∝ 1/(ν + this), so that a point stays a point
_LARGEST_EXTENT = 0.8**2  # stray currents beyond this are another source
_DRIFT = 1.3  # the factor by which the noise's variance may differ from that given without surprise
_BASELINE_DRIFT = 2.0  # a baseline understates it, if the offset or the covariance was fitted to it
_SURPRISE = 10.0  # the log prior of more noise than that falls by this for each factor e,
_MILD_SURPRISE = 5.0  # or, since the covariance may lack the brain's noise, by only this
_FURTHER_SURPRISE = 4.0  # and this for each factor e. Without that slope, clear sources pass for noise.
_DISTRUST = 0.5  # the share of that surprise by which sources must beat noise alone
_FINEST = 1e-10  # of the data's energy; less noise would drown in the rounding of the covariance
_FAINT = 1e-3  # a weight from which multiplicative steps can still grow


@dataclass(frozen=True, eq=False)
class FittedSource:
    """One source of the fit: where it was sighted, its errors, θ, |q|² for one column, and ν."""

    sighting: Sighting
    errors: SourceErrors
    theta: float
    power: float
    extent: float = 0.0
    parted: bool = False  # from a neighbour, with which it would pass for one dipole that turns

    @property
    def field(self) -> Floats:
        """θ·M·Mᵀ."""
        return self.theta * self.sighting.block.T @ self.sighting.block

    @property
    def head_error(self) -> Floats:
        """The covariance of the head's errors and of the extent."""
        return self.power * (self.errors.head + self.extent * self.errors.extent)

    @property
    def error(self) -> Floats:
        """|q|²·(E + ν·X)."""
        return self.head_error + self.power * self.errors.grid


@dataclass(frozen=True, eq=False)
class Fit:
    """λ for each column, the weights ρ, their covariance I + Σρ·B, the sources and the log evidence."""

    inflation: Floats
    weights: Floats
    noise: Floats
    sources: tuple[FittedSource, ...] = ()
    evidence: float = -np.inf
    margin: float = 0.0  # of the best fit: the log odds of its sources against noise alone
    distrusted: bool = False  # of the best fit: whether its noise is louder than the baseline lets one expect

    @property
    def covariance(self) -> Floats:
        """All that multiplies λ."""
        return sum((source.field + source.error for source in self.sources), self.noise)


def background_spectra(survey: Survey) -> Floats:
    """Return the variances of G, which even activity gives, and of √G, as real brains lie between."""
    return np.array([survey.spectrum, np.sqrt(survey.spectrum)])


class EvidenceSearch:
    """Adds sources greedily, and keeps the fit of the highest evidence. Collective.

    `data` are in the survey's directions, and are components of a window of `times` samples.
    """

    def __init__(
        self, survey: Survey, data: Floats, amounts: Uncertainty, baseline: BaselineNoise | None, times: int
    ) -> None:
        self._survey, self._data, self._amounts = survey, data, amounts
        self._baseline = baseline
        self._least_inflation = np.maximum(1.0, _FINEST * np.sum(data**2, axis=0))
        # Without a baseline to tell, the noise may be coherent over the whole window.
        self._most_expected: Floats | float = max(times, _DRIFT)
        if baseline is not None:
            self._most_expected = _BASELINE_DRIFT * np.maximum(baseline.brain_levels, 1.0)
            self._least_inflation = np.maximum(self._least_inflation, baseline.levels)
        backgrounds = [np.diag(spectrum) for spectrum in background_spectra(survey)]
        self._backgrounds = np.array(backgrounds + ([] if baseline is None else [baseline.pattern]))

    def best_fit(self) -> Fit:
        lead, size = self._survey.given.lead, len(self._data)
        start = Fit(self._least_inflation, np.ones(len(self._backgrounds)), np.eye(size))
        best = fit = silence = self._refit(self._refit(start))
        most = min(MOST_SOURCES, len(lead.positions), max(1, size // (lead.components + 1)))
        while len(fit.sources) < min(most, len(best.sources) + _PATIENCE):
            fit = self._settled(self._refit(self._with_source(fit, None)))
            if self._better(fit, best):
                best = fit
            elif lead.comm.bcast(fit.evidence < best.evidence - _HOPELESS and not self._may_hide(fit)):
                break
        best = self._pruned(best, 0.0)  # an early source may be a compromise between two that came later
        # Noise that is louder than it should be, even beside the sources, has patterns of its own.
        doubt = _DISTRUST * self._surprise(best)
        cost = _FIRST_COST + min(doubt, _DISTRUST * _MILD_SURPRISE)
        margin, doubt = lead.comm.bcast((best.evidence - cost - silence.evidence, doubt))
        if margin <= 0:
            return self._unbiased(silence)
        # Without a baseline, that excess may be sources that are still to be found.
        if distrusted := doubt > 0 and self._baseline is not None:
            best = self._pruned(best, doubt)
        return replace(self._unbiased(best), margin=margin, distrusted=distrusted)

    def holding(self, fit: Fit, sources: tuple[FittedSource, ...]) -> Fit:
        """Fit the noise again, beside these sources in place of the fit's own."""
        return self._unbiased(self._refit(replace(fit, sources=sources)))

    def _unbiased(self, fit: Fit) -> Fit:
        """Once the sources are chosen, let loud noise have the pattern that the data alone give it."""
        if self._survey.given.lead.comm.bcast(self._surprise(fit) > 0):
            return self._refit(self._refit(fit, surprise_slope=0.0), surprise_slope=0.0)
        return fit

    def _pruned(self, best: Fit, least_gain: float) -> Fit:
        """Drop the weakest of several sources, as long as it adds less evidence than this."""
        while len(best.sources) > 1:
            weakest = min(best.sources, key=lambda source: source.sighting.gain)
            fit = self._settled(self._refit(_without(best, weakest)))
            if not self._better(replace(fit, evidence=fit.evidence + least_gain), best):
                break
            best = fit
        return best

    def _better(self, fit: Fit, other: Fit) -> bool:
        return self._survey.given.lead.comm.bcast(fit.evidence > other.evidence)

    def _settled(self, fit: Fit) -> Fit:
        """Give each source its best place, given the others."""
        for source in fit.sources:
            fit = self._with_source(_without(fit, source), source)
        return self._refit(fit)

    def _with_source(self, fit: Fit, old: FittedSource | None) -> Fit:
        """Add the best source. If it replaces an `old` one, it is sought under that one's errors."""
        taken = [source.sighting.location for source in fit.sources]
        covariance = fit.covariance if old is None else fit.covariance + old.error
        seen = self._survey.sight(self._data / np.sqrt(fit.inflation), covariance, taken)
        if old is not None and old.sighting.location == seen.location:
            source = replace(old, sighting=seen)
        else:
            power = float(np.sum(seen.moment**2)) / len(fit.inflation)
            source = FittedSource(seen, source_errors(self._survey, seen, self._amounts), seen.theta, power)
        return replace(fit, sources=(*fit.sources, source))

    def _refit(self, fit: Fit, surprise_slope: float = _FURTHER_SURPRISE) -> Fit:
        """Climb the evidence with the sources held in place, by MacKay's multiplicative steps."""
        data, columns = self._data, self._data.shape[1]
        sources = tuple(replace(s, extent=max(s.extent, _SMALL_EXTENT)) for s in fit.sources)
        fit = self._with_weights(replace(fit, sources=sources), np.maximum(fit.weights, _FAINT))
        for step in range(_STEPS + 1):
            root = inverse_root(fit.covariance)
            misfits = np.sum((root @ data) ** 2, axis=0)
            inflation = np.maximum(misfits / len(data), self._least_inflation)
            fit = replace(fit, inflation=inflation)
            if step < _STEPS:
                precision = root.T @ root
                pulls = precision @ data / np.sqrt(inflation * columns)
                fit = self._stepped(fit, precision, pulls, surprise_slope if self._surprise(fit) else 0.0)

        evidence = columns * np.log(np.diag(root)).sum()
        evidence -= 0.5 * np.sum(misfits / inflation + len(data) * np.log(inflation))
        evidence -= self._surprise(fit)
        gains = np.maximum([source.sighting.gain for source in fit.sources], 1.0)
        # The fainter a source is beside the strongest, the likelier it is an error of that one's field.
        evidence += _FAINTNESS_COST * np.log(gains / gains.max(initial=1.0)).sum()
        # The number of distinct sources has a geometric prior: where there is one, others are no surprise.
        evidence += lgamma(1 + self._distinct(fit))
        for source in fit.sources:
            evidence += np.log(SOURCE_RATE) - source.sighting.rarity - _THETA_COST
            evidence -= np.log1p(source.extent / _SMALL_EXTENT)
        return replace(fit, evidence=float(evidence))

    def _distinct(self, fit: Fit) -> int:
        """Count the sources, less those that may be a piece of an earlier one."""
        places = self._survey.tree.data[[source.sighting.location for source in fit.sources]]
        return int(np.sum(~np.tril(cdist(places, places) < SURROUNDINGS, -1).any(axis=1)))

    def _levels(self, fit: Fit) -> Floats:
        """Return each column's noise where sources show, relative to that given."""
        return fit.inflation * np.average(np.diag(fit.noise), weights=self._survey.spectrum)

    def _may_hide(self, fit: Fit) -> bool:
        """Whether the fit's noise is loud enough to hold sources that only pay together."""
        return bool((self._levels(fit) > np.minimum(self._most_expected, _LOUD)).any())

    def _surprise(self, fit: Fit) -> float:
        """Return the log prior odds against as much noise as the fit has."""
        excess = max(0.0, float(np.log(self._levels(fit) / self._most_expected).max()))
        return min(_SURPRISE * excess, _MILD_SURPRISE + _FURTHER_SURPRISE * excess)

    def _stepped(self, fit: Fit, precision: Floats, pulls: Floats, slope: float) -> Fit:
        """Scale each weight by the variance that the data show along its term, over what it expects.

        `pulls` are C⁻¹b, scaled so that their outer product is C⁻¹ on average if C is right. The log prior
        of the backgrounds falls by `slope` for each factor e.
        """
        shown, sources = pulls @ pulls.T, []

        def growth(term: Floats, prior_pull: float = 0.0) -> float:
            return float(np.vdot(shown, term) / (np.vdot(precision, term) + prior_pull + 1e-300))

        for source in fit.sources:
            block, extent = source.sighting.block, source.extent
            prior_pull = 2 / (pulls.shape[1] * (extent + _SMALL_EXTENT))
            extent = min(extent * growth(source.power * source.errors.extent, prior_pull), _LARGEST_EXTENT)
            power = float(np.sum((source.theta * block @ pulls) ** 2))
            theta = source.theta * growth(block.T @ block)
            sources.append(replace(source, theta=theta, power=power, extent=extent))
        spectrum = self._survey.spectrum
        pull = 2 * slope / (pulls.shape[1] * np.diag(fit.noise) @ spectrum)
        weights = fit.weights * [growth(term, pull * np.diag(term) @ spectrum) for term in self._backgrounds]
        return self._with_weights(replace(fit, sources=tuple(sources)), weights)

    def _with_weights(self, fit: Fit, weights: Floats) -> Fit:
        """Set ρ, but to no less noise than the baseline has."""
        if self._baseline is not None:
            share = min(1.0, np.mean(self._baseline.levels / fit.inflation))
            weights = np.maximum(weights, np.r_[share * self._baseline.backgrounds, 0])
        noise = np.eye(len(self._data)) + np.tensordot(weights, self._backgrounds, axes=1)
        return replace(fit, weights=weights, noise=noise)


def _without(fit: Fit, source: FittedSource) -> Fit:
    return replace(fit, sources=tuple(other for other in fit.sources if other is not source))
