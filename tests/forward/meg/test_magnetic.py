import dolfinx
import mne
import numpy as np
import pytest
import ufl
from exact import difference, mag, rdm, spread

import eegmeg_fenicsx as em
from eegmeg_fenicsx.forward.assembly import added_to_owners, assemble_vector
from eegmeg_fenicsx.forward.meg.volume_currents import VolumeCurrents
from eegmeg_fenicsx.forward.problem import potential_space

pytestmark = pytest.mark.parallel
TENSOR = np.array([[0.5, 0.1, 0], [0.1, 0.3, 0.05], [0, 0.05, 0.2]])


@pytest.mark.parametrize(("degree", "height"), [(1, 0.11), (1, 0.25), (2, 0.11)])  # far facets have one point
@pytest.mark.parametrize("brain", ["number", "tensor", "expression"])
def test_the_fast_kernel_matches_the_ufl_form(head, degree, height, brain):
    x = ufl.SpatialCoordinate(head.mesh)
    sigma = {"number": 0.33, "tensor": TENSOR, "expression": 0.33 + 2 * x[0]}[brain]
    head = head.with_conductivity(head.conductivity | {1: sigma})
    space, coil = potential_space(head, degree), em.Magnetometers([[0.05, 0.02, height]], [[0.6, 0, 0.8]])
    r = ufl.as_vector(coil.points[0]) - x
    current = -head.sigma * ufl.grad(ufl.TestFunction(space))
    field = 1e-7 * ufl.cross(current, r) / ufl.dot(r, r) ** 1.5
    plain = assemble_vector(ufl.dot(field, ufl.as_vector(coil.normals[0])) * ufl.dx(degree=6))
    fast = VolumeCurrents(head, space, coil.points).readings(coil, slice(0, 1))
    plain, fast = (
        np.concatenate(head.comm.allgather(added_to_owners(space, a))) for a in (plain[:, None], fast)
    )
    assert difference(fast, plain) < 5e-3


def test_fields_give_what_the_sensors_read(head, dipoles):
    contacts = em.Contacts([[0.03, 0.05, 0.04], [-0.02, 0, -0.085]], reference=1)
    coil = em.Magnetometers([[0.05, 0.02, 0.14]], [[1, 0, 0]])
    alpha = np.zeros(60)
    alpha[3:6] = [1e-8, -2e-8, 3e-8]
    expected = em.compute_lead_field(head, [contacts, coil], dipoles).to_numpy() @ alpha
    potential, current = em.ForwardProblem(head, [contacts, coil]).fields(dipoles, alpha)

    owner = dolfinx.geometry.determine_point_ownership(head.mesh, contacts.positions, 1e-9)
    values = potential.eval(owner.dest_points, owner.dest_cells).ravel()
    signs = np.where(owner.dest_points[:, 0] > 0, 1, -1)
    assert head.comm.allreduce(signs @ values) / head.comm.size == pytest.approx(expected[0], rel=1e-6)
    r = ufl.as_vector(coil.points[0]) - ufl.SpatialCoordinate(head.mesh)
    form = 1e-7 * ufl.cross(current, r)[0] / ufl.dot(r, r) ** 1.5 * ufl.dx(degree=4)
    offset = coil.points[0] - dipoles.positions[1]
    primary = 1e-7 * np.cross(alpha[3:6], offset)[0] / np.linalg.norm(offset) ** 3
    volume = head.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))
    assert volume / (expected[2] - primary) == pytest.approx(1, rel=1e-3)


def mne_sphere_gain(info, centre, where):
    source = mne.setup_volume_source_space(
        pos={"rr": where + centre, "nn": spread(len(where))}, verbose="error"
    )
    sphere = mne.make_sphere_model(centre, None, verbose="error")
    forward = mne.make_forward_solution(info, None, source, sphere, eeg=False, verbose="error")
    return forward["sol"]["data"], forward["sol"]["row_names"]


def compare_with_mne(info, centre):
    where, to_mesh = 0.04 * spread(10), mne.transforms.translation(*-np.array(centre))
    head = em.sphere_head([0.07], [0.3], size=0.01)
    lead = em.compute_lead_field(head, em.Coils.from_info(info, to_mesh), em.DipoleSources(head, where), 2)
    expected, names = mne_sphere_gain(info, centre, where)
    assert list(lead.names) == names
    for kind in set(lead.kinds):
        rows = np.array(lead.kinds) == kind
        # A planar gradiometer reads a small difference of two fields. It errs by 0.3%, the others by 0.1%.
        bound = 0.005 if info["chs"][0]["coil_type"] == 3012 else 0.003
        assert np.median(rdm(lead.to_numpy()[rows], expected[rows])) < bound
        assert np.median(mag(lead.to_numpy()[rows], expected[rows])) < 0.003


@pytest.mark.parametrize("grade", [0, 3])
def test_ctf_sensors_match_mne_at_each_grade(data_dir, grade):
    raw = mne.io.read_raw_fif(data_dir / "ctf_comp_raw.fif", verbose="error")
    compare_with_mne(raw.apply_gradient_compensation(grade, verbose="error").info, [0, 0, 0.06])


@pytest.mark.parametrize("coil_type", [3012, 3024, 5001, 6001, 8001, 8002])
def test_neuromag_ctf_kit_and_opm_coils_match_mne(coil_type):
    info = mne.create_info(12, 1000, "grad" if coil_type == 3012 else "mag")
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", mne.transforms.rotation(0.3, 0.2, 0.1))
    for channel, outward in zip(info["chs"], spread(12), strict=True):
        axes = np.linalg.qr(np.column_stack([outward + 0.2, np.eye(3)[:2].T]))[0].T[[1, 2, 0]]
        channel["loc"] = np.append(0.1 * outward, axes * np.sign(axes[2] @ outward))
        channel["coil_type"] = coil_type
    compare_with_mne(info, [0, 0, 0.0])
