"""Assemble a `Posterior` from what the chains kept."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.parallel import create_vec
from eegmeg_fenicsx.inverse.noise.calibration import FoundDipole
from eegmeg_fenicsx.inverse.posterior.diagnostics import chain_doubts, convergence, edge_pressure
from eegmeg_fenicsx.inverse.posterior.sources import summarize_sources
from eegmeg_fenicsx.inverse.problem import CheckedInput
from eegmeg_fenicsx.inverse.results import Posterior
from eegmeg_fenicsx.inverse.verdict import placed_sources, with_verdict


def summarize(
    given: CheckedInput,
    roi: Bools,
    known: Floats | None,
    record: Ints,
    sums: dict[str, np.ndarray],
    history: dict[str, np.ndarray],
    settings: dict[str, Any],
    dipoles: Sequence[FoundDipole] | None,
) -> Posterior:
    """Turn the pooled sums and histories of the runs into the result. Collective.

    `dipoles` are those of the noise fit. Under a prior of the user's there are none, and no verdict.
    """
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

    sources, counts = summarize_sources(
        posterior, inside[history["active"]], history["amplitudes"], given, dipoles or ()
    )
    if dipoles is not None:
        placed = placed_sources(sources, settings)
        unplaced, sources = len(sources) - len(placed), placed
        nearest = [np.linalg.norm(lead.positions - source.position, axis=1).argmin() for source in placed]
        posterior = with_verdict(posterior, nearest, unplaced)
    traces = {"source_count": counts} | traces
    checks = {name: convergence(trace) for name, trace in traces.items()}
    rhat, ess = ({name: check[k] for name, check in checks.items()} for k in (0, 1))
    clouds = {f"Source {number}": source.draws for number, source in enumerate(sources, 1)}
    if not clouds and dipoles is None:
        clouds = {"The strongest current": lead.positions[posterior.peak_index]}
    messages = chain_doubts(rhat, ess, sources) + edge_pressure(clouds, lead.positions, roi)
    return replace(posterior, sources=sources, traces=traces, rhat=rhat, ess=ess, warnings=tuple(messages))
