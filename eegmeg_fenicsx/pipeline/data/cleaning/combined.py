"""Find all the cleaning that the data or their noise have been through, and the noise that is left."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.sensors.info_points import MEG_KINDS
from eegmeg_fenicsx.pipeline.data.cleaning.components import refilled
from eegmeg_fenicsx.pipeline.data.cleaning.interpolation import interpolated_channels, spline_interpolated
from eegmeg_fenicsx.pipeline.data.cleaning.maxwell import maxwell_filtered
from eegmeg_fenicsx.pipeline.data.cleaning.subspace import (
    Subspace,
    ica_patterns,
    projection_patterns,
    reference_patterns,
)
from eegmeg_fenicsx.pipeline.data.cleaning.undeclared import (
    hidden_by_the_mean,
    without_emptied,
)
from eegmeg_fenicsx.pipeline.data.matching.selection import kinds_of
from eegmeg_fenicsx.pipeline.data.noise.regularization import Regularized, raised_to, regularized
from eegmeg_fenicsx.pipeline.data.noise.scatter import Scatter
from eegmeg_fenicsx.pipeline.data.noise.sources import MeasuredNoise
from eegmeg_fenicsx.sensors.labels import listed

_FEW_DOF = 3  # with fewer independent samples, even the noise's size may be wrong by half
_HAS_NONE = 1e-3  # of the data's power in a typical direction


@dataclass(frozen=True, eq=False)
class Cleaned:
    """What is left of the channels' space, and the noise in it.

    Attributes:
        origin: A sentence on where the noise came from.
        data_rank: That of the space, or less if only a few components of the data were kept.
    """

    space: Subspace
    noise: Floats
    origin: str
    data_rank: int


def without_interpolated(scatters: list[Scatter], info: mne.Info, brain: Scatter) -> list[str]:
    """Leave out interpolated channels. They add nothing, and the lead field has what they would measure."""
    names, found = brain.names, []
    for scatter in scatters:
        found += [name for name in spline_interpolated(scatter, info) if name not in found]
    for scatter in scatters:
        left = [name for name in names if name not in found]
        space = Subspace.whole(kinds_of(info, left), np.diag(scatter.pick(left).matrix))
        found += interpolated_channels(scatter.pick(left), space, info, brain.pick(left).matrix)
    if found:
        log.info(f"Left out what was interpolated from other channels: {listed(found)}.")
    return [name for name in names if name not in found]


def cleaned_noise(noise: MeasuredNoise, seen: Scatter, info: mne.Info, brain: Floats, ica: Any) -> Cleaned:
    """`seen` is the covariance of the data, and `brain` the lead field's MMᵀ."""
    scatter, names = noise.scatter, noise.scatter.names
    kinds = kinds_of(info, names)
    _require_variance(scatter, kinds)
    space = maxwell_filtered(Subspace.whole(kinds, np.diag(scatter.matrix)), info, names, seen.matrix)
    patterns = [reference_patterns(kinds), projection_patterns([*info["projs"], *noise.projections], names)]
    space = space.without(np.vstack(patterns))
    filled, lacking = refilled(space, scatter, seen, brain)
    if lacking:
        return _of_few_components(noise, filled, space, brain, space.rank - lacking)
    if ica is not None:
        space = space.without(ica_patterns(ica, names))
    if not space.rank:
        raise ValueError(
            f"the reference and the projectors leave nothing of {len(names)} channels. Use more channels."
        )
    if np.trace(space.reduced(scatter.matrix)) <= 1e-12 * space.rank:
        raise ValueError("the reference and the projectors leave no noise. Give another covariance.")

    declared, has_ica = space, ica is not None
    if scatter.is_diagonal:
        found, origin = Regularized(scatter.matrix), f"{noise.origin}."
    else:
        space = without_emptied(space, scatter, brain, None, has_ica)
        found = regularized(scatter.matrix, scatter.dof, space, brain)
        origin = f"{noise.origin}{_regularization(scatter.dof, found.share)}."
    only_in_noise = _count_still_in_data(declared, space, seen) > bool(
        hidden_by_the_mean(declared, scatter).size
    )
    space = without_emptied(space, seen, brain, None if scatter.is_diagonal else found.covariance, has_ica)
    if only_in_noise:
        warn(
            "The noise covariance lacks directions that the data have, so it was cleaned otherwise. "
            f"{declared.rank - space.rank} of {declared.rank} are not used. Compute it after the same "
            "cleaning as the data's, or leave it out so that the baseline is used."
        )
    elif count := declared.rank - space.rank + found.refilled:
        warn(
            f"The data lack {count} of {declared.rank} directions, and the recording does not say why. "
            f"Sources near what was removed may be misplaced. {_likely_causes(declared, space, has_ica)}"
        )
    if scatter.dof < _FEW_DOF:
        warn(
            f"The noise is known from about {max(scatter.dof, 1):.0f} independent samples. Give a longer "
            "baseline, or a covariance or a recording of noise (--cov, or noise_cov)."
        )
    if noise.floor is not None:
        return Cleaned(space, raised_to(noise.floor, found.covariance, names, space), origin, space.rank)
    return Cleaned(space, space.expanded(space.reduced(found.covariance)), origin, space.rank)


def _of_few_components(
    noise: MeasuredNoise, filled: Scatter, space: Subspace, brain: Floats, rank: int
) -> Cleaned:
    warn(
        f"The data hold only {rank} component{'s' * (rank != 1)} of {space.rank} possible, as after an ICA "
        "that kept few. Their patterns are localized. The noise that was removed can only be guessed, so "
        "regions and probabilities are rough. If you have the data from before, give those."
    )
    origin = f"{noise.origin}. Outside the data's few components, it is a model of sensor and brain noise."
    covariance = space.expanded(space.reduced(filled.matrix))
    if len(space.groups()) > 1:  # the other kinds of sensor may have too few samples to stand alone
        model = regularized(covariance, filled.dof, space, brain).covariance
        covariance = raised_to(filled, model, filled.names, space)
    return Cleaned(space, covariance, origin, rank)


def _likely_causes(declared: Subspace, left: Subspace, has_ica: bool) -> str:
    """Name what lowers the rank of the kinds of sensor that have lost some."""
    meg = np.isin(declared.kinds, MEG_KINDS)
    in_meg = np.sum(declared.expand[meg] ** 2) - np.sum(left.expand[meg] ** 2)
    causes, remedies = (
        ([], []) if has_ica else (["an ICA"], ["Give the ICA (--ica, or ica=), if there was one."])
    )
    if in_meg > 0.5:
        causes += ["Maxwell filtering whose history was lost", "projectors that were deleted, such as HFC's"]
        remedies.append("Give the FIF file as MaxFilter or MNE wrote it.")
    if in_meg <= 0.5 or declared.rank - left.rank - in_meg > 0.5:
        causes += ["interpolated electrodes", "an unusual reference"]
        remedies.append("Mark interpolated channels as bad.")
    beside = " beside the ICA" * has_ica
    return f"Likely causes{beside} are {', '.join(causes[:-1])} or {causes[-1]}. {' '.join(remedies)}"


def _require_variance(scatter: Scatter, kinds: list[str]) -> None:
    variances = np.diag(scatter.matrix)
    if (variances < 0).any():
        raise ValueError(
            f"the covariance is negative in {scatter.names[variances.argmin()]}. Compute it again."
        )
    for kind in set(kinds):
        if not variances[np.equal(kinds, kind)].any():
            raise ValueError(
                f"the noise is zero in all {kind} channels. Give a covariance (--cov, or noise_cov)."
            )
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = scatter.matrix / np.outer(deviations, deviations)
    values = np.linalg.eigvalsh(correlation)
    if np.abs(correlation - correlation.T).max() > 1e-5 or values[0] < -1e-5 * values[-1]:
        raise ValueError("the covariance is not symmetric and positive semidefinite. Compute it again.")


def _regularization(dof: float, share: float) -> str:
    if not np.isfinite(dof):
        return ""
    return (
        f". For its {dof:,.0f} degrees of freedom, it was drawn {share:.0%} towards a model of sensor and "
        "brain noise"
    )


def _count_still_in_data(declared: Subspace, left: Subspace, seen: Scatter) -> int:
    """Count the directions that the noise lacks, but the data have."""
    if left.rank == declared.rank:
        return 0
    lacking = np.linalg.svd(declared.expand.T @ left.expand)[0][:, left.rank :]
    power = declared.reduced(seen.matrix)
    return int(
        np.sum(np.linalg.eigvalsh(lacking.T @ power @ lacking) > _HAS_NONE * np.trace(power) / len(power))
    )
