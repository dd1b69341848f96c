"""Assemble a `Posterior` from what the chains kept, under a user's own prior."""

from dataclasses import replace
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import create_vec
from eegmeg_fenicsx.inverse.posterior.diagnostics import chain_doubts, convergence, edge_pressure
from eegmeg_fenicsx.inverse.posterior.sources import summarize_sources
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import Posterior, Source


def summarize(
    given: CheckedInput,
    roi: Bools,
    known: Floats | None,
    record: Ints,
    sums: dict[str, np.ndarray],
    history: dict[str, np.ndarray],
    settings: dict[str, Any],
) -> Posterior:
    """Turn the pooled sums and histories of the runs into the result. Collective."""
    lead, inside = given.lead, np.flatnonzero(roi)
    averages = {}
    for name, values in sums.items():
        averages[name] = np.zeros((len(roi[lead.owned]), *values.shape[1:]))
        averages[name][roi[lead.owned]] = values / history["log_likelihood"].size
    variance = np.maximum(averages["square"] - averages["mean"] ** 2, 0)
    mean = averages["mean"] if known is None else averages["mean"] + known

    peak, amplitude, theta = np.moveaxis(history["peak"], 2, 0)
    traces = {"log_likelihood": history["log_likelihood"], "peak_amplitude": amplitude, "peak_theta": theta}
    for location, recorded in zip(record, np.moveaxis(history["recorded"], 2, 0), strict=True):
        traces |= {f"amplitude_{location}": recorded[..., 0], f"theta_{location}": recorded[..., 1]}
    posterior = Posterior(
        mean=create_vec(lead.comm, mean),
        variance=create_vec(lead.comm, variance),
        theta_mean=create_vec(lead.comm, averages["theta"]),
        activity=create_vec(lead.comm, averages["active"]),
        roi=roi,
        peak_index=inside[peak.astype(np.int64)],
        sources=(),
        traces={},
        rhat={},
        ess={},
        warnings=(),
        settings=settings,
        **given.result_fields(mean),
    )

    sources, counts = summarize_sources(posterior, inside[history["active"]], history["amplitudes"], given)
    return with_checks(posterior, sources, {"source_count": counts} | traces)


def with_checks(posterior: Posterior, sources: tuple[Source, ...], traces: dict[str, Floats]) -> Posterior:
    """Add the sources and traces, their convergence, and the warnings that the chains give reason for."""
    checks = {name: convergence(trace) for name, trace in traces.items()}
    rhat, ess = ({name: check[k] for name, check in checks.items()} for k in (0, 1))
    clouds = {f"Source {number}": source.draws for number, source in enumerate(sources, 1)}
    if not clouds and posterior.verdict == "unjudged":
        clouds = {"The strongest current": posterior.positions[posterior.peak_index]}
    # Under the default model, faint members come and go slowly, and only the listed sources are reported.
    names = list(rhat) if posterior.verdict == "unjudged" else [] if sources else ["source_count"]
    judged = {name: rhat[name] for name in names}
    messages = chain_doubts(judged, ess, sources) + edge_pressure(clouds, posterior.positions, posterior.roi)
    return replace(posterior, sources=sources, traces=traces, rhat=rhat, ess=ess, warnings=tuple(messages))
