"""Small dense systems, for which a call to LAPACK would cost more than the work."""

from typing import Any

import numba
import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.kernels import compiled, inner

# Sums may be reordered, and so vectorized. Infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "arcp"}, "error_model": "numpy"}
entry = compiled(**_OPTIONS)
kernel: Any = inner(**_OPTIONS)
# For those that make no arrays, and so need not count references.
light: Any = inner(**_OPTIONS, _nrt=False)


@light
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@light
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@light
def weighted_dot(first: Floats, second: Floats, weights: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i] * weights[i]
    return total


@light
def lower_products(left: Floats, right: Floats, low: int, high: int, products: Floats) -> None:
    """Fill the columns from `low` to `high` of left·rightᵀ, from the diagonal down.

    Three rows meet three at a time, so that their nine sums stay in registers. A last row may repeat.
    """
    for j in range(low, high, 3):
        k, m = min(j + 1, high - 1), min(j + 2, high - 1)
        for f in range(j, len(left), 3):
            g, h = min(f + 1, len(left) - 1), min(f + 2, len(left) - 1)
            fj = fk = fm = gj = gk = gm = hj = hk = hm = 0.0
            for r in range(left.shape[1]):
                a, b, c = left[f, r], left[g, r], left[h, r]
                x, y, z = right[j, r], right[k, r], right[m, r]
                fj, fk, fm = fj + a * x, fk + a * y, fm + a * z
                gj, gk, gm = gj + b * x, gk + b * y, gm + b * z
                hj, hk, hm = hj + c * x, hk + c * y, hm + c * z
            products[f, j], products[f, k], products[f, m] = fj, fk, fm
            products[g, j], products[g, k], products[g, m] = gj, gk, gm
            products[h, j], products[h, k], products[h, m] = hj, hk, hm


@light
def add_times(target: Floats, factor: float, source: Floats) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@light
def copy(target: Floats, source: Floats, size: int) -> None:
    """Assigning to a slice would take seconds to compile."""
    for i in range(size):
        target[i] = source[i]


@light
def log_product(values: Floats) -> float:
    """Return Σ log, with few logarithms. The values must lie within 10^±38."""
    total, waiting = 0.0, 1.0
    for first in range(0, len(values), 8):
        product = 1.0
        for i in range(first, min(first + 8, len(values))):
            product *= values[i]
        if 1e-100 < product < 1e100 and 1e-200 < waiting < 1e200:
            waiting *= product
        else:
            total, waiting = total + np.log(waiting), product
    return total + np.log(waiting)


@light
def eliminate(system: Floats, right: Floats, size: int) -> float:
    """Overwrite A's lower triangle with its Cholesky factor L, and b with L⁻¹b.

    Returns ½·bᵀA⁻¹b − ½·log|A|, the logarithm of a Gaussian integral.
    """
    total, product = 0.0, 1.0
    for j in range(size):
        row = system[j, :j]
        pivot = np.sqrt(max(system[j, j] - dot(row, row), 1e-14 * system[j, j]))
        system[j, j], inverse = pivot, 1 / pivot
        for i in range(j + 1, size):
            system[i, j] = (system[i, j] - dot(row, system[i])) * inverse
        right[j] = (right[j] - dot(row, right)) * inverse
        total, product = total + 0.5 * right[j] ** 2, product * pivot
        if not 1e-100 < product < 1e100:
            total, product = total - np.log(product), 1.0
    return total - np.log(product)


@light
def forward(factor: Floats, right: Floats, size: int) -> None:
    """Overwrite b with L⁻¹b."""
    for i in range(size):
        right[i] = (right[i] - dot(factor[i, :i], right)) / factor[i, i]


@light
def backward(factor: Floats, right: Floats, size: int) -> None:
    """Overwrite b with L⁻ᵀb. After `eliminate` that is the mean, or a draw if unit noise was added."""
    for i in range(size - 1, -1, -1):
        right[i] /= factor[i, i]
        for k in range(i):
            right[k] -= factor[i, k] * right[i]


@kernel
def draw(factor: Floats, right: Floats, size: int, rng: np.random.Generator) -> None:
    """After `eliminate`, overwrite b with a draw from the Gaussian."""
    for i in range(size):
        right[i] += rng.standard_normal()
    backward(factor, right, size)


@kernel
def choose(weights: Floats, rng: np.random.Generator) -> int:
    """Return an index with a probability in proportion to its weight."""
    left, last = rng.random() * total_of(weights), 0
    for i in range(len(weights)):
        if weights[i] > 0:
            last = i
            left -= weights[i]
            if left <= 0:
                break
    return last


@numba.njit(inline="always")
def below(count: int, rng: np.random.Generator) -> int:
    return int(rng.random() * count)


@kernel
def accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    return bool(np.log(rng.random()) < log_ratio)
