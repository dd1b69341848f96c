"""Lead fields in closed form, for tests that need no finite elements."""

import numpy as np

import eegmeg_fenicsx as em

PLANAR_SOURCE = np.array([0.005, 0.005, -0.035])
PLANAR_GAMMA = em.GeneralizedGamma(1, 3, 1e-7)
PLANAR_INVERSE_GAMMA = em.GeneralizedGamma(-1, 3, 1e-5)


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def planar_gain(positions):
    """Vertical magnetometers 2 cm above a half space, for dipoles along x and y."""
    side = np.arange(-4.5, 5) * 0.01
    offsets = lattice(side, side, [0.02])[:, None] - np.atleast_2d(positions)
    fields = np.stack([offsets[..., 1], -offsets[..., 0]], axis=2)
    return (1e-7 * fields / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).reshape(100, -1)


def planar_case(source=PLANAR_SOURCE, comm=None):
    """Return the lead field, data, noise and region of the paper's half-space experiment."""
    side = np.arange(-4.5, 5) * 0.01
    positions = lattice(side, side, np.arange(9) * -0.005)
    data = planar_gain(source)[:, 0]
    lead = em.LeadField.from_numpy(planar_gain(positions), positions, comm=comm)
    return lead, data, 0.05 * np.abs(data).max(), (np.abs(positions[:, :2]) < 0.03).all(axis=1)


def ball_gain(positions, sensors=60):
    """Potentials on a cap of radius 9 cm in an unbounded conductor, for dipoles along x, y and z."""
    height, turn = np.linspace(0.99, -0.4, sensors), np.arange(sensors) * 2.39996
    ring = np.sqrt(1 - height**2)
    offsets = 0.09 * np.c_[ring * np.cos(turn), ring * np.sin(turn), height][:, None] - np.atleast_2d(
        positions
    )
    return (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).reshape(sensors, -1) / 4.15


def ball_lead(step=0.01, sensors=60, comm=None, **labels):
    side = np.arange(-8, 9) * step
    positions = lattice(side, side, side)
    positions = positions[np.linalg.norm(positions, axis=1) < 0.071]
    return em.LeadField.from_numpy(ball_gain(positions, sensors), positions, comm=comm, **labels)


def noisy(signal, level=0.05, seed=0):
    """Return the signal with white noise at `level` of its largest value, and that deviation."""
    deviation = level * np.abs(signal).max()
    return signal + deviation * np.random.default_rng(seed).standard_normal(signal.shape), deviation


def random_lead(sensors=12, locations=20, components=1, seed=0, comm=None):
    rng = np.random.default_rng(seed)
    gain = rng.standard_normal((sensors, locations * components))
    return em.LeadField.from_numpy(gain, 0.1 * rng.random((locations, 3)), comm=comm)


def distances_to_nearest(points, others):
    return np.linalg.norm(np.atleast_2d(points)[:, None] - np.atleast_2d(others), axis=2).min(axis=1)


class LogNormal:
    """A user's own hyperprior."""

    def __init__(self, theta0, width=1.5):
        self.theta0, self.width = theta0, width

    def log_density(self, ratio):
        return -0.5 * (np.log(ratio) / self.width) ** 2 - np.log(ratio)


TWO_SOURCES = np.array([[0.032, 0.013, 0.044], [-0.02, -0.034, 0.011]])
TWO_FIELDS = np.einsum(
    "slc,lc->sl", ball_gain(TWO_SOURCES).reshape(60, 2, 3), [[1e-8, 0, 0], [0, 2e-8, 2e-8]]
)
