"""Three extensions from public names alone: a hole in the skull, a new sensor kind and a new hyperprior.

mpirun -n 2 python demos/extend.py
"""

import eegmeg_fenicsx as em  # isort: skip  (it loads MPI, which must come before DOLFINx)

from dataclasses import dataclass

import dolfinx
import numpy as np
import ufl

BRAIN, SKULL, SCALP = 1, 2, 3
SOURCE, MOMENT = np.array([0.01, 0.01, 0.05]), np.array([0, 4e-9, 8e-9])


def with_burr_hole(head: em.HeadModel, radius: float) -> em.HeadModel:
    """Fill a hole at the top of the skull with soft tissue. A conductivity may be any UFL expression."""
    x = ufl.SpatialCoordinate(head.mesh)
    in_hole = ufl.And(x[0] ** 2 + x[1] ** 2 < radius**2, x[2] > 0)
    skull = ufl.conditional(in_hole, head.conductivity[SCALP], head.conductivity[SKULL])
    return head.with_conductivity(head.conductivity | {SKULL: skull})


class FieldProbes:
    """A sensor kind: implanted probes that read E = −∇u along z, averaged over a Gaussian cloud."""

    def __init__(self, positions: np.ndarray, width: float) -> None:
        self.positions, self.width = positions, width
        self.names = [f"probe {number}" for number in range(len(positions))]
        self.kinds = ["field"] * len(positions)

    def readings(self, head: em.HeadModel, potential: ufl.Argument) -> list[ufl.Form]:
        forms = []
        for position in self.positions:
            # With the position as a Constant, all probes share one compiled form.
            offset = (
                ufl.SpatialCoordinate(head.mesh) - dolfinx.fem.Constant(head.mesh, position)
            ) / self.width
            cloud = ufl.exp(-ufl.dot(offset, offset)) / (np.sqrt(np.pi) * self.width) ** 3
            forms.append(-cloud * potential.dx(2) * ufl.dx(degree=4))
        return forms

    def primary(self, points: np.ndarray, moments: np.ndarray) -> None:
        """Unlike a coil, a probe senses the source only through the potential."""


@dataclass
class HalfCauchy:
    """A hyperprior: √θ is half-Cauchy, which makes the currents' prior the horseshoe."""

    theta0: float

    def log_density(self, ratio: np.ndarray) -> np.ndarray:
        return -0.5 * np.log(ratio) - np.log1p(ratio)


def main() -> None:
    intact = em.sphere_head([0.08, 0.086, 0.092], [0.33, 0.01, 0.33], size=0.01)
    head = with_burr_hole(intact, radius=0.015)
    say = print if head.comm.rank == 0 else lambda *_: None

    heights, angles = np.linspace(1, -0.2, 40), 2.4 * np.arange(40)
    cap = np.column_stack([np.sqrt(1 - heights**2) * f(angles) for f in (np.cos, np.sin)] + [heights])
    eeg = em.Electrodes(0.092 * cap)
    probes = FieldProbes(np.array([[-0.04, 0, 0.02], [0.04, 0, 0.02]]), width=0.008)

    source = em.DipoleSources(head, [SOURCE])
    transfer = em.compute_transfer(head, [eeg, probes])
    signal = transfer.lead_field(source).to_numpy() @ MOMENT
    without_hole = em.compute_lead_field(intact, eeg, source).to_numpy() @ MOMENT
    say(f"The hole multiplies the potential above it by {signal[0] / without_hole[0]:.2f}")
    say(f"The probes read {signal[-2]:.3e} and {signal[-1]:.3e} V/m")

    noise = 0.02 * np.repeat([np.abs(signal[:40]).max(), np.abs(signal[40:]).max()], [40, 2])
    data = signal + noise * np.random.default_rng(0).standard_normal(len(signal))
    grid = em.DipoleSources.grid(head, 0.008, margin=0.005)
    lead = transfer.lead_field(grid)
    posterior = em.sample(lead, data, noise, HalfCauchy(theta0=1e-26), draws=300)
    error = np.linalg.norm(em.find_peaks(posterior, 1)[0] - SOURCE)
    say(f"With the horseshoe, the posterior mean peaks {1e3 * error:.1f} mm from the source")

    # Estimates are DOLFINx functions too, ready for further forms or for ParaView.
    current = grid.to_function(posterior.mean)
    upward = head.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(current[2] * ufl.dx)))
    say(f"Its upward moment is {1e9 * upward:.1f} nA·m")


if __name__ == "__main__":
    main()
