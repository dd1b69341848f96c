"""Exact solutions in concentric spheres, and the error measures. Independent of the package."""

import numpy as np
from scipy.special import eval_legendre

RADII, CONDUCTIVITIES = [0.078, 0.080, 0.086, 0.092], [0.33, 1.0, 0.0042, 0.33]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def spread(count):
    """Directions that cover the sphere evenly, off the lattice of any mesh."""
    z = 1 - (2 * np.arange(count) + 1) / count
    angle = 2.399963 * np.arange(count) + 0.3
    return np.column_stack([z, np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle)])


def rdm(a, b):
    return np.linalg.norm(a / np.linalg.norm(a, axis=0) - b / np.linalg.norm(b, axis=0), axis=0)


def mag(a, b):
    return np.abs(np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0) - 1)


def difference(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def along(gain, directions):
    """Reduce three columns a position to one, for a dipole in the given direction."""
    return np.einsum("snk,nk->sn", gain.reshape(len(gain), -1, 3), directions)


def _shell_gains(radii, radial, tangential, n):
    """The scalp potential of each harmonic whose source term is (r1/r)^(n+1) in the innermost shell.

    Follows u and r·σ·∂u/∂r inward from the scalp, where u = 1 and no current leaves. In a shell,
    u is a sum of r^ν and r^(−ν−1), with ν(ν + 1) = n(n + 1)·σ_tangential/σ_radial.
    """
    u, flux, log_scale = np.ones(len(n)), np.zeros(len(n)), np.zeros(len(n))
    for k in range(len(radii) - 1, 0, -1):
        nu = np.sqrt(0.25 + n * (n + 1) * tangential[k] / radial[k]) - 0.5
        growing = ((nu + 1) * u + flux / radial[k]) / (2 * nu + 1)
        decaying, ratio = u - growing, radii[k - 1] / radii[k]
        growing = growing * ratio ** (2 * nu + 1)
        u, flux = growing + decaying, radial[k] * (nu * growing - (nu + 1) * decaying)
        log_scale -= (nu + 1) * np.log(ratio)
    return np.exp(-log_scale) * (2 * n + 1) / (n * u - flux / radial[0])


def layered_eeg(radii, sigma, electrodes, positions, *, tangential=None, disc=0.0, terms=300):
    """(electrodes, 3·positions) on the average reference; `disc` averages over that chord radius."""
    n = np.arange(1, terms + 1)
    gains = _shell_gains(radii, sigma, sigma if tangential is None else tangential, n)
    if disc:
        rim = 1 - (disc / radii[-1]) ** 2 / 2
        gains = gains * (eval_legendre(n - 1, rim) - eval_legendre(n + 1, rim)) / ((2 * n + 1) * (1 - rim))
    e, s = unit(electrodes)[:, None], unit(positions)[None]
    x, depth = np.sum(e * s, axis=2), np.linalg.norm(positions, axis=1) / radii[0]
    before, legendre, slope = np.ones_like(x), x, np.ones_like(x)
    outward, sideways = np.zeros_like(x), np.zeros_like(x)
    for k, gain in zip(n, gains, strict=True):
        outward += gain * depth ** (k - 1) * k * legendre
        sideways += gain * depth ** (k - 1) * slope
        slope = (k + 1) * legendre + x * slope
        before, legendre = legendre, ((2 * k + 1) * x * legendre - k * before) / (k + 1)
    field = outward[..., None] * s + sideways[..., None] * (e - x[..., None] * s)
    field = field.reshape(len(electrodes), -1) / (4 * np.pi * sigma[0] * radii[0] ** 2)
    return field - field.mean(axis=0)


def inner_potential(radius, sigma, contacts, positions):
    """Inside a uniform sphere, from its Neumann function; (contacts, 3·positions), average reference."""

    def neumann(y):
        x = contacts[:, None]
        image = np.sqrt(np.sum(x * x, 2) * np.sum(y * y, 1) / radius**2 - 2 * np.sum(x * y, 2) + radius**2)
        logarithm = np.log(radius**2 - np.sum(x * y, 2) + radius * image)
        return (1 / np.linalg.norm(x - y, axis=2) + 1 / image - logarithm / radius) / (4 * np.pi * sigma)

    steps = [(neumann(positions + step) - neumann(positions - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    field = np.stack(steps, axis=2).reshape(len(contacts), -1)
    return field - field.mean(axis=0)


def sarvas_meg(sensors, normals, positions):
    """(sensors, 3·positions) outside any spherically symmetric conductor (Sarvas 1987)."""
    r, r0, normals = sensors[:, None], positions[None], unit(normals)[:, None]
    a, length = np.linalg.norm(r - r0, axis=2, keepdims=True), np.linalg.norm(r, axis=2, keepdims=True)
    ar = np.sum((r - r0) * r, axis=2, keepdims=True)
    f = a * (length * a + ar)
    gradient = (a**2 / length + ar / a + 2 * a + 2 * length) * r - (a + 2 * length + ar / a) * r0
    field = np.cross(r0, f * normals - np.sum(gradient * normals, axis=2, keepdims=True) * r) / f**2
    return 1e-7 * field.reshape(len(sensors), -1)
