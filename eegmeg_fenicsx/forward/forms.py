"""The forms of the forward model (Calvetti, Hakula, Pursiainen and Somersalo 2009).

A primary current J = Σ α_k·w_k drives the potential u in the head and U_l on the electrodes e_l:

    ∫σ∇u·∇v dx + Σ_l ∫_{e_l} (u − U_l)(v − V_l)/z_l ds = −∫(∇·J)v dx    for all v and V.

The Biot–Savart integrals are no forms, since each coil would need a pass over the mesh: see `meg/`.
"""

import dolfinx
import ufl
from ufl import TestFunction, TrialFunction, div, dot, grad, inner

type Space = dolfinx.fem.FunctionSpace
type Field = ufl.core.expr.Expr


def conduction(sigma: Field, potentials: Space, dx: ufl.Measure = ufl.dx) -> ufl.Form:
    """∫σ∇u·∇v dx, for a scalar or a tensor σ."""
    return inner(sigma * grad(TrialFunction(potentials)), grad(TestFunction(potentials))) * dx


def contact(admittance: Field, drops: Space) -> ufl.Form:
    """∫(u − U)(v − V)/z ds, where `drops` holds u − U on a mesh of the scalp under the electrodes."""
    return admittance * TrialFunction(drops) * TestFunction(drops) * ufl.dx


def current_load(currents: Space, potentials: Space, source_tissue: ufl.Measure) -> ufl.Form:
    """−∫(∇·w)v dx, with a row for each Raviart–Thomas function w."""
    return -div(TestFunction(currents)) * TrialFunction(potentials) * source_tissue


def charge_load(cells: Space, potentials: Space, source_tissue: ufl.Measure) -> ufl.Form:
    """The same, with a row for each cell: there −∇·w is constant, and here its integral is one."""
    return TestFunction(cells) / ufl.CellVolume(cells.mesh) * TrialFunction(potentials) * source_tissue


def dipole_moment(currents: Space, axis: Field, source_tissue: ufl.Measure) -> ufl.Form:
    """∫w·axis dx."""
    return dot(TestFunction(currents), axis) * source_tissue


def volume(potentials: Space) -> ufl.Form:
    """∫v dx, which gives the mean potential."""
    return TestFunction(potentials) * ufl.dx


def volume_current(sigma: Field, potential: Field) -> Field:
    """−σ∇u."""
    return -sigma * grad(potential)
