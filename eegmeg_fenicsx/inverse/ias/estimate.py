"""The MAP estimate, by the iterative alternating sequential (IAS) algorithm."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eegmeg_fenicsx.core.parallel import collectively, create_vec
from eegmeg_fenicsx.inverse.findings import Findings, quick_findings
from eegmeg_fenicsx.inverse.ias.descent import SOLVERS, Descent
from eegmeg_fenicsx.inverse.maps.hierarchy import distributed_prior
from eegmeg_fenicsx.inverse.noise.calibration import calibrate, problem_as_given
from eegmeg_fenicsx.inverse.priors.defaults import map_prior
from eegmeg_fenicsx.inverse.priors.hyperprior import Hyperprior, described, resolved, scales_of
from eegmeg_fenicsx.inverse.priors.ratio_law import RatioLaw
from eegmeg_fenicsx.inverse.problem import CheckedInput, check_counts
from eegmeg_fenicsx.inverse.results import Estimate
from eegmeg_fenicsx.inverse.uncertainty import UncertaintyLike, resolve_uncertainty
from eegmeg_fenicsx.inverse.verdict import with_doubts, with_verdict
from eegmeg_fenicsx.lead_field import LeadField


def ias(
    lead: LeadField,
    data: ArrayLike,
    noise: ArrayLike,
    prior: Hyperprior | Sequence[Hyperprior] | None = None,
    *,
    iterations: int = 100,
    tolerance: float = 1e-4,
    solver: str = "direct",
    depth_weighting: bool = True,
    loose: float = 1.0,
    previous: Estimate | None = None,
    uncertainty: UncertaintyLike = None,
    baseline: ArrayLike | None = None,
    distributed: bool = False,
) -> Estimate:
    """Minimise ½‖b − Mα‖² + Σ ‖α_j‖²/(2θ_j) + (n/2) log θ_j − log π(θ_j), in α and θ by turns.

    The misfit is whitened, and n counts the components and time samples that share a θ. Collective.

    Args:
        lead: The lead field M.
        data: b in V or T, of shape (sensors,) or (sensors, times).
        noise: A standard deviation, one for each sensor, or a covariance of any rank.
        prior: The hyperprior π. Several run in turn, each from the θ of the last (hybrid IAS).
            Without one, short chains of the default model find the sources and the noise, and a gamma's
            scales are raised at those sources.
        iterations: The most iterations for each hyperprior.
        tolerance: Stop when α and θ both change by less than this, relative to their norms.
        solver: "direct", or "cgls" for priorconditioned CGLS, stopped by the discrepancy principle.
        depth_weighting: Whether the default prior makes up for depth. If not, it has one θ0 for all.
        loose: The variance across the cortical normal, relative to that along it.
        previous: The estimate of the window before. θ0 is raised where that had a large θ.
        uncertainty: How wrong the head model may be. By default the lead field's own amounts, or none
            under a `prior`. "none", "auto", a kind of head, or amounts such as {"shift": 0.003}.
        baseline: Noise alone, at the level of that in `data`, as (sensors, samples) or (stretches,
            sensors, samples). It shows how coherent the noise is in time.
        distributed: Choose the prior for activity that is not a few dipoles (smooth, and never zero).
    """
    return estimate_of(
        CheckedInput(lead, data, noise, loose, baseline),
        prior,
        depth_weighting,
        uncertainty,
        distributed,
        iterations=iterations,
        tolerance=tolerance,
        solver=solver,
        previous=previous,
    )


def estimate_of(
    given: CheckedInput,
    prior: Hyperprior | Sequence[Hyperprior] | None = None,
    depth_weighting: bool = True,
    uncertainty: UncertaintyLike = None,
    distributed: bool = False,
    *,
    iterations: int = 100,
    tolerance: float = 1e-4,
    solver: str = "direct",
    previous: Estimate | None = None,
    findings: Findings | None = None,
) -> Estimate:
    """Do what `ias` does. `findings` are those of the default model for this input, if it was sampled."""
    lead = given.lead
    with collectively(lead.comm):
        check_counts(1, iterations=iterations)
        amounts = resolve_uncertainty(uncertainty, lead.metadata, prior is not None)
        if not tolerance >= 0:
            raise ValueError(f"tolerance must be zero or more, not {tolerance}.")
        if solver not in SOLVERS:
            raise ValueError(f'solver must be "direct" or "cgls", not {solver!r}.')
        if previous is not None and len(previous.positions) != len(lead.positions):
            raise ValueError("previous is an estimate on other locations than the lead field's.")
        if isinstance(prior, Sequence) and not prior:
            raise ValueError("prior is an empty sequence; give None to choose it from the data.")
        if distributed and prior is not None:
            raise ValueError("distributed=True chooses a prior, so leave out either it or your own prior.")
    settings: dict[str, Any] = {"iterations": int(iterations), "tolerance": float(tolerance)}
    settings |= {"solver": solver, "loose": given.loose, "uncertainty": vars(amounts)}
    start = None
    if prior is None:
        findings = findings or quick_findings(given, amounts, depth_weighting=depth_weighting)
        settings |= {"depth_weighting": bool(depth_weighting), "distributed": bool(distributed)}
        if distributed:
            problem = given.problem()
            prior = distributed_prior(problem, depth_weighting)
        else:
            calibration = calibrate(findings)
            problem, (prior, start) = calibration.problem, map_prior(calibration, depth_weighting)
    else:
        problem, findings = problem_as_given(given, amounts), None
    with collectively(lead.comm):
        priors = [
            resolved(one, problem.shared) for one in (prior if isinstance(prior, Sequence) else [prior])
        ]
        scales = [scales_of(one, len(lead.positions))[lead.owned] for one in priors]
        if previous is not None:
            # Half, so that a source that has fallen silent fades from the prior.
            carried = 0.5 * previous.theta.array_r
            scales = [own + carried / RatioLaw(one).typical for one, own in zip(priors, scales, strict=True)]

    descent = Descent(problem, scales[0] if start is None or previous else start[lead.owned], solver)
    for one, theta0 in zip(priors, scales, strict=True):
        converged = descent.run(one, theta0, iterations, tolerance)
    currents = descent.currents()
    if given.frames is not None:
        currents = given.frames @ currents
    estimate = Estimate(
        alpha=create_vec(lead.comm, currents),
        theta=create_vec(lead.comm, descent.theta.array_r.copy()),
        energy=np.array(descent.energy),
        converged=converged,
        settings={"priors": [described(one) for one in priors], **settings},
        **given.result_fields(currents),
    )
    return estimate if findings is None else with_doubts(with_verdict(estimate, findings), findings)
