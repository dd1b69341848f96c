"""Draw from the posterior over a region of interest."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from eegmeg_fenicsx.core import arrays
from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import collectively, concatenated, on_root
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.inverse.findings import find, quick_findings
from eegmeg_fenicsx.inverse.mcmc.chains import Chain, CollapsedChain, GibbsChain, load_kernels
from eegmeg_fenicsx.inverse.mcmc.checkpoint import Checkpoint
from eegmeg_fenicsx.inverse.mcmc.recorder import Recorder
from eegmeg_fenicsx.inverse.mcmc.schedule import acceptance_rates, pooled_history, pooled_sums, run_chains
from eegmeg_fenicsx.inverse.mcmc.target import Target
from eegmeg_fenicsx.inverse.model.build import build_model
from eegmeg_fenicsx.inverse.noise.calibration import calibrate, problem_as_given
from eegmeg_fenicsx.inverse.posterior.diagnostics import SamplingWarning
from eegmeg_fenicsx.inverse.posterior.focal import focal_posterior
from eegmeg_fenicsx.inverse.posterior.summary import summarize
from eegmeg_fenicsx.inverse.priors.defaults import gibbs_prior
from eegmeg_fenicsx.inverse.priors.hyperprior import Hyperprior, described, resolved, scales_of
from eegmeg_fenicsx.inverse.problem import CheckedInput, check_counts
from eegmeg_fenicsx.inverse.regions import checked_region
from eegmeg_fenicsx.inverse.results import Posterior
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike, resolve_uncertainty
from eegmeg_fenicsx.inverse.verdict import with_doubts, with_verdict
from eegmeg_fenicsx.lead_field import LeadField

_CHAINS: dict[str, type[Chain]] = {"collapsed": CollapsedChain, "gibbs": GibbsChain}
_LARGEST_COPY = 2**27  # bytes of the region's lead field that a rank may hold whole


def sample(
    lead: LeadField,
    data: ArrayLike,
    noise: ArrayLike,
    prior: Hyperprior | None = None,
    *,
    roi: ArrayLike | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    method: str = "collapsed",
    warmup: int | None = None,
    outside: ArrayLike | PETSc.Vec | None = None,
    depth_weighting: bool = True,
    loose: float = 1.0,
    record: ArrayLike = (),
    checkpoint: str | os.PathLike[str] | None = None,
    split: bool | None = None,
    uncertainty: UncertaintyLike = None,
    baseline: ArrayLike | None = None,
) -> Posterior:
    """Sample the currents α and their variances θ by Markov chain Monte Carlo. Collective.

    Issues a `SamplingWarning` if the chains disagree or a source presses against the region's edge.

    Args:
        lead: The lead field M.
        data: b in V or T, of shape (sensors,) or (sensors, times). The times share each θ.
        noise: A standard deviation, one for each sensor, or a covariance of any rank.
        prior: The hyperprior. Without one, the default model: an unknown number of sources and
            artefacts, each with one pattern and one course, in noise of unknown level.
        roi: A mask of the locations to sample. By default, all.
        draws: The draws kept in each chain.
        chains: The number of chains, each from its own random start.
        seed: Gives the same chains on any number of ranks, unless they are split.
        method: "gibbs" is the paper's sampler. "collapsed" adds moves of whole sources.
        warmup: The sweeps made first and discarded. By default a tenth of `draws`, and at least 300.
        outside: The currents outside the region in A·m, laid out like the result. By default zero.
        depth_weighting: Whether the default prior expects larger, rarer currents where sensors see less.
        loose: The variance across the cortical normal, relative to that along it.
        record: Locations j whose histories are kept, as the traces "amplitude_j" and "theta_j".
        checkpoint: A folder in which the chains are saved every half minute. The same call resumes.
        split: Whether all ranks share each chain, by source, instead of running whole chains.
            By default they do if the region's lead field is over 128 MiB. The default model's chains
            are small, and always run whole.
        uncertainty: How wrong the head model may be. By default the lead field's own amounts, or none
            under a `prior`. "none", "auto", a kind of head, or amounts such as {"shift": 0.003}.
        baseline: Noise alone, at the level of that in `data`, as (sensors, samples) or (stretches,
            sensors, samples). It shows how coherent the noise is in time.
    """
    given, comm = CheckedInput(lead, data, noise, loose, baseline), lead.comm
    with collectively(comm):
        lengths = checked_lengths(draws, chains, seed, warmup)
        if method not in _CHAINS:
            raise ValueError(f'method must be "collapsed" or "gibbs", not {method!r}.')
        amounts = resolve_uncertainty(uncertainty, lead.metadata, prior is not None)
        mask = checked_region(roi, len(lead.positions))
        recorded = _checked_record(record, mask)
        known = None if outside is None else _known_currents(outside, given, mask)
    folder = None if checkpoint is None else Path(checkpoint)
    if prior is None and method == "collapsed":
        model = build_model(given, amounts, roi=mask, known=known, depth_weighting=depth_weighting)
        return focal_posterior(find(model, **lengths, checkpoint=folder), known, recorded)

    warmup = lengths["warmup"]
    options: dict[str, Any] = {"method": method, "draws": int(draws), "warmup": warmup, "seed": int(seed)}
    settings = options | {"chains": int(chains), "loose": float(loose), "uncertainty": vars(amounts)}
    kind, findings = _CHAINS[method], None
    if prior is None:
        findings = quick_findings(given, amounts, roi=mask, known=known, depth_weighting=depth_weighting)
        calibration = calibrate(findings)
        problem, prior = calibration.problem, gibbs_prior(calibration, depth_weighting)
        settings["depth_weighting"] = bool(depth_weighting)
        del calibration
    else:
        problem = problem_as_given(given, amounts, known)
    problem = replace(problem, gain=problem.gain.restricted(mask))
    with collectively(comm):
        prior = resolved(prior, problem.shared)
        target = Target.create(
            problem, KDTree(lead.positions[mask]), prior, scales_of(prior, len(mask))[mask]
        )
    settings["priors"] = [described(prior)]

    gain, owned = problem.gain, len(problem.gain.blocks)
    frames = None if given.frames is None else given.frames[mask[lead.owned]]
    if split is None:
        split = 8 * gain.count * gain.components * gain.sensors > _LARGEST_COPY
    log.info("Sampling %d locations: %d chains of %d + %d sweeps", gain.count, chains, warmup, draws)
    if not split:
        frames = None if frames is None else concatenated(comm, frames)
        gain = gain.replicated(min(chains, comm.size)) or gain
        target = replace(target, problem=replace(problem, gain=gain))
    del problem

    if kind is not GibbsChain:
        on_root(comm, load_kernels)  # one rank fills the cache for the others
    with collectively(comm, idle=True):
        runs = {}
        for number in range(chains) if split else range(comm.rank, chains, comm.size):
            rngs = (np.random.default_rng([seed, number, part]) for part in (0, 1 + gain.comm.rank))
            runs[number] = Recorder(kind(target, *rngs), warmup, draws, frames, np.cumsum(mask)[recorded] - 1)
        options |= {"record": recorded.tolist()}
        files = [] if folder is None else [(folder / f"chain-{k}.npz", runs[k]) for k in runs]
        run_chains(list(runs.values()), [Checkpoint(path, run, options) for path, run in files], gain.comm)

    sums, history = pooled_sums(comm, list(runs.values()), split, owned), pooled_history(comm, runs)
    settings["acceptance"] = acceptance_rates(comm, list(runs.values()))
    posterior = summarize(given, mask, known, recorded, sums, history, settings)
    for message in posterior.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return posterior if findings is None else with_doubts(with_verdict(posterior, findings), findings)


def checked_lengths(draws: int, chains: int, seed: int, warmup: int | None) -> dict[str, int]:
    check_counts(1, draws=draws, chains=chains)
    warmup = max(300, draws // 10) if warmup is None else warmup
    check_counts(0, seed=seed, warmup=warmup)
    return {"draws": int(draws), "chains": int(chains), "seed": int(seed), "warmup": int(warmup)}


def _checked_record(record: ArrayLike, mask: Bools) -> Ints:
    locations = arrays.finite(record, "record").ravel()
    if len(strays := np.setdiff1d(locations, np.flatnonzero(mask))):
        raise ValueError(f"record must list locations of the region, but {strays[0]:g} is not one.")
    return locations.astype(np.int64)


def _known_currents(outside: ArrayLike | PETSc.Vec, given: CheckedInput, mask: Bools) -> Floats:
    """Return this rank's fixed currents, with zeros inside the region."""
    lead, times = given.lead, given.data.shape[1]
    is_vec = isinstance(outside, PETSc.Vec)
    values = arrays.finite(getattr(outside, "array_r", outside), "outside")
    columns = lead.local.shape[1] if is_vec else lead.shape[1]
    if values.size != columns * times:
        raise ValueError(
            f"outside must hold a current for each of the lead field's {lead.shape[1]} columns and each "
            f"of the {times} time samples."
        )
    values = values.reshape(-1, lead.components, times)
    return np.where(mask[lead.owned, None, None], 0.0, values if is_vec else values[lead.owned])
