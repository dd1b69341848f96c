"""A covariance as it was measured, with what is known about the samples behind it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints

ENOUGH_SAMPLES = 5000  # for the noise's rank and its structure in time
_MOST_DOMINANT = 8
_SEVERAL = 3

# Cleaning leaves a cliff in a covariance's eigenvalues. A filter in time leaves a slope.
_CLIFF, _STEEPER_THAN_BEFORE, _BELOW_TYPICAL = 300, 30, 1e-4
# Fewer directions than this above a cliff are strong sources, interference or chosen components.
_FEWEST_LEFT, _SMALLEST_SHARE_LEFT = 8, 1 / 6


@dataclass(frozen=True, eq=False)
class Scatter:
    """The covariance of some named channels.

    Attributes:
        names: The channels, as the recording spells them.
        matrix: (channels, channels).
        count: The samples behind it, less the means that were removed. It bounds the rank.
        dof: How many independent samples those are worth. Infinite if the matrix is taken as exact.
        known_reference: Whether the electrodes' average or REST was their reference, before any was left out.
    """

    names: list[str]
    matrix: Floats
    count: float = np.inf
    dof: float = np.inf
    known_reference: bool = False

    def pick(self, names: Sequence[str]) -> Self:
        rows = rows_of(names, self.names)
        return replace(self, names=list(names), matrix=self.matrix[np.ix_(rows, rows)])

    @property
    def has_several_patterns(self) -> bool:
        """Without them, as in a simulation free of noise, channels may agree by chance or by symmetry."""
        sizes = np.sqrt(np.abs(np.diag(self.matrix))).clip(1e-150)
        correlation = self.matrix / np.outer(sizes, sizes)
        return bool(np.linalg.matrix_rank(correlation, rtol=1e-6, hermitian=True) >= _SEVERAL)

    @property
    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.matrix) == np.count_nonzero(np.diag(self.matrix))


def rows_of(names: Sequence[str], among: Sequence[str]) -> list[int]:
    places = {name: row for row, name in enumerate(among)}
    return [places[name] for name in names]


def centred(stretches: Floats) -> Floats:
    return stretches - stretches.mean(axis=-1, keepdims=True)


def outer_sum(stretches: Floats) -> Floats:
    """Return the real part of Σ x·xᴴ over all samples of (stretches, channels, times)."""
    total = np.zeros((stretches.shape[1],) * 2)
    for stretch in stretches:
        total += (stretch @ stretch.conj().T).real
    return total


def measure(names: list[str], stretches: Floats, brain: Scatter | None = None) -> Scatter:
    """Return the covariance of (stretches, channels, times), each of which has had its mean removed.

    With `brain`, the lead field's MMᵀ, the degrees of freedom allow for correlation in time.
    """
    count = max(len(stretches) * (stretches.shape[2] - 1), 1)
    matrix = outer_sum(stretches) / count
    scatter = Scatter(names, matrix, count, count)
    return scatter if brain is None else with_true_dof(scatter, stretches, brain)


def measure_stream(names: list[str], stream: Iterable[Floats], stretches: int) -> tuple[Scatter, Floats]:
    """As `measure`, for so many `stretches` that come in batches. Also returns `some` of them."""
    total, kept, done, count = np.zeros((len(names),) * 2), [], 0, 0
    for batch in stream:
        rows = spread_over(stretches, batch.shape[2]) - done
        kept.append(batch[rows[(rows >= 0) & (rows < len(batch))], :, -ENOUGH_SAMPLES:])
        total += outer_sum(batch)
        done, count = done + len(batch), count + len(batch) * (batch.shape[2] - 1)
    return Scatter(names, total / count, count, count), np.concatenate(kept)


def with_true_dof(scatter: Scatter, stretches: Floats, brain: Scatter) -> Scatter:
    """Allow for the correlation in time that `stretches` show. `brain` is the lead field's MMᵀ."""
    if not np.isfinite(scatter.matrix).all():
        return scatter
    return replace(scatter, dof=scatter.count / correlation_time(stretches, brain.pick(scatter.names).matrix))


def spread_over(stretches: int, length: int, samples: int = ENOUGH_SAMPLES) -> Ints:
    """Choose, evenly among `stretches` of one `length`, as many as hold so many `samples`."""
    return np.linspace(0, stretches - 1, min(stretches, -(-samples // length))).astype(int)


def some(stretches: Floats) -> Floats:
    """Keep `ENOUGH_SAMPLES`, from stretches that are spread over the recording."""
    return stretches[spread_over(len(stretches), stretches.shape[2]), :, -ENOUGH_SAMPLES:]


def correlation_time(stretches: Floats, brain: Floats) -> float:
    """Return Σ ρ(lag)², the number of samples that tell as much about a covariance as one independent one.

    See Bartlett (1935). Brain noise is slow and the sensors' own is fast, so ρ is averaged over
    the eigenvectors of `brain`, which part the two.
    """
    stretches = some(stretches).real
    sizes = np.sqrt(np.mean(stretches**2, axis=(0, 2)))
    sizes[sizes == 0] = np.inf
    basis = np.linalg.eigh(brain / np.outer(sizes, sizes))[1]
    times = stretches.shape[2]
    calm = _without_dominant(stretches / sizes[:, None])
    spectra = (np.abs(np.fft.rfft(basis.T @ calm, 2 * times)) ** 2).sum(axis=0)
    totals = spectra.sum(axis=1, keepdims=True)
    if not totals.any():
        return 1.0
    live = totals[:, 0] > 1e-10 * totals.max()
    correlation = np.fft.irfft((spectra[live] / totals[live]).sum(axis=0))[: max(times // 2, 1)]
    return float(1 + 2 * np.sum((correlation[1:] / correlation[0]) ** 2))


def _without_dominant(stretches: Floats) -> Floats:
    """Remove the few patterns that outweigh all the rest, and would lend every direction their rhythm."""
    powers, patterns = np.linalg.eigh(outer_sum(stretches))
    most = min(_MOST_DOMINANT, len(powers) // 4, stretches[:, 0].size // 20)
    counts = [count for count in range(1, most + 1) if powers[-count] > powers[:-count].sum() > 0]
    dominant = patterns[:, len(powers) - max(counts, default=0) :]
    return stretches - dominant @ (dominant.T @ stretches)


def fewest_left(directions: int) -> int:
    """Return the lowest rank that counts as what a cleaning has left of the sensors."""
    return min(max(_FEWEST_LEFT, int(_SMALLEST_SHARE_LEFT * directions)), max(directions // 2, 4))


def null_space(matrix: Floats, count: float) -> Floats:
    """Return orthonormal columns for the directions that are missing, other than for want of samples."""
    values, vectors = np.linalg.eigh(matrix)
    if len(values) < 3 or values[-1] <= 0:
        return vectors[:, :0]
    rounding = max(1e-14 * values[-1], -2 * values[0])
    falling = np.maximum(values[::-1], rounding)
    steps = falling[:-1] / falling[1:]
    most = min(len(values) - 1, 0.9 * count - 2)  # MNE does not count the means that baselines removed
    for rank in range(fewest_left(len(values)), int(most) + 1):
        is_cliff = steps[rank - 1] > max(_CLIFF, _STEEPER_THAN_BEFORE * steps[rank - 2])
        if is_cliff and falling[rank] < _BELOW_TYPICAL * falling[rank // 2]:
            return vectors[:, : len(values) - rank]
    return vectors[:, :0]
