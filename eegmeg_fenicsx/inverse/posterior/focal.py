"""Assemble a `Posterior` from the default model's findings."""

import warnings

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.parallel import create_vec
from eegmeg_fenicsx.inverse.findings import Findings
from eegmeg_fenicsx.inverse.posterior.diagnostics import SamplingWarning
from eegmeg_fenicsx.inverse.posterior.members import Members
from eegmeg_fenicsx.inverse.posterior.skull import skull_of
from eegmeg_fenicsx.inverse.posterior.summary import with_checks
from eegmeg_fenicsx.inverse.results import Posterior
from eegmeg_fenicsx.inverse.verdict import with_doubts, with_verdict


def focal_posterior(
    findings: Findings, known: Floats | None = None, record: Ints | tuple[()] = ()
) -> Posterior:
    """Collective. `known` are this rank's fixed currents, and `record` the locations to keep traces of."""
    members, model = findings.members, findings.model
    given, lead = model.given, model.given.lead
    shape, chosen = findings.log_likelihood.shape, members.is_source
    locations = np.where(chosen, model.places.locations[members.places * chosen], -1)
    amplitudes = members.amplitudes()

    mean, square = _mean_currents(members)
    variance = np.maximum(square - mean**2, 0)
    mean = mean if known is None else mean + known
    activity = members.covered(chosen)
    strongest = np.take_along_axis(locations, amplitudes.argmax(axis=1)[:, None], axis=1)[:, 0]
    usual = activity.argmax() if activity.any() else np.flatnonzero(model.roi)[0]

    peak = amplitudes.max(axis=1)
    traces = {"source_count": findings.counts.astype(float), "log_likelihood": findings.log_likelihood}
    traces |= {"peak_amplitude": peak, "peak_theta": peak**2 / lead.components}
    if len(model.places.by_skull):
        traces["skull"] = lead.metadata["skull_s_per_m"] * np.exp(members.skull[:, 0])
    for location in record:
        amplitude = np.linalg.norm(amplitudes * (locations == location), axis=1)
        traces |= {f"amplitude_{location}": amplitude, f"theta_{location}": amplitude**2 / lead.components}
    settings = {"method": "collapsed", "loose": given.loose, "uncertainty": vars(model.head), "priors": []}
    posterior = Posterior(
        mean=create_vec(lead.comm, mean),
        variance=create_vec(lead.comm, variance),
        theta_mean=create_vec(lead.comm, square.mean(axis=(1, 2))),
        activity=create_vec(lead.comm, activity[lead.owned]),
        roi=model.roi,
        peak_index=np.where(strongest < 0, usual, strongest).reshape(shape),
        sources=(),
        traces={},
        rhat={},
        ess={},
        skull=skull_of(members) if findings.sources else np.zeros(0),
        settings=settings | findings.sampling | {"depth_weighting": model.depth_weighting},
        **given.result_fields(mean),
    )
    traces = {name: trace.reshape(shape) for name, trace in traces.items()}
    posterior = with_checks(with_verdict(posterior, findings), findings.sources, traces)
    for message in posterior.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return with_doubts(posterior, findings)


def _mean_currents(members: Members) -> tuple[Floats, Floats]:
    """Return the mean of this rank's currents and of their squares, (locations, components, times)."""
    model, lead, own = members.model, members.model.given.lead, members.model.given.lead.components
    places, weights, courses = (
        each[members.is_source] for each in (members.places, members.weights, members.courses)
    )
    mean, square = np.zeros((2, lead.owned.stop - lead.owned.start, own, model.components.shape[1]))
    order = np.argsort(places, kind="stable")
    visited, firsts = np.unique(places[order], return_index=True)
    for place, rows in zip(visited, np.split(order, firsts[1:]), strict=False):
        locations, matrices = model.places.currents(place, lead.orientations)
        mine = (locations >= lead.owned.start) & (locations < lead.owned.stop)
        if mine.any():
            series, where = courses[rows] @ model.components, locations[mine] - lead.owned.start
            directions = matrices[mine].reshape(-1, own) @ weights[rows, :own].T
            mean[where] += (directions @ series).reshape(len(where), own, -1)
            square[where] += (directions**2 @ series**2).reshape(len(where), own, -1)
    return mean / len(members.places), square / len(members.places)
