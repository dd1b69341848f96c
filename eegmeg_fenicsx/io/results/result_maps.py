"""A result as one value for each location, which is what other programs' formats hold."""

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.backend import PETSc
from eegmeg_fenicsx.core.parallel import concatenated
from eegmeg_fenicsx.inverse.results import Estimate, Posterior, Result


def local_currents(result: Result) -> Floats:
    """Return this rank's currents as (locations, components, times)."""
    return result.currents.array_r.reshape(-1, result.components, result.times)


def as_vectors(result: Result, currents: Floats) -> Floats | None:
    """Turn all locations' (locations, components, times) into x, y and z, if their directions are known."""
    if result.components == 1 and result.orientations is not None:
        return result.orientations[:, :, None] * currents
    return currents if result.components == 3 else None


def result_maps(result: Result) -> dict[str, Floats]:
    """Gather the maps, in SI units. "current" is the vector at the time when all currents are largest."""
    comm, local = result.currents.comm.tompi4py(), local_currents(result)

    def by_location(vec: PETSc.Vec, samples: int = 1) -> Floats:
        return (
            concatenated(comm, vec.array_r.reshape(-1, vec.size // len(result.positions)).sum(axis=1))
            / samples
        )

    maps = {"amplitude": result.amplitudes()}
    strongest = comm.allreduce(np.einsum("lct,lct->t", local, local)).argmax()
    if (vectors := as_vectors(result, concatenated(comm, local[:, :, [strongest]]))) is not None:
        maps["current"] = vectors[:, :, 0]
    if isinstance(result, Estimate):
        maps["theta"] = by_location(result.theta)
    if isinstance(result, Posterior):
        maps["theta"], maps["activity"] = by_location(result.theta_mean), by_location(result.activity)
        maps["variance"] = by_location(result.variance, result.times)
        maps["credible_region"] = np.zeros(len(result.positions))
        for number, source in reversed(list(enumerate(result.sources, 1))):
            maps["credible_region"][source.region] = number
        if memberships := [source.membership for source in result.sources if len(source.membership)]:
            maps["membership"] = np.max(memberships, axis=0)
    return maps
