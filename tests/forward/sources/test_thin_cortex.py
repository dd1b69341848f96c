"""Dipoles in a head from voxels, whose cortex is about one cell thick."""

import mne
import numpy as np
import pytest
from exact import along, difference, layered_eeg, mag, rdm, sarvas_meg, spread, unit
from folded_head import (
    CONDUCTIVITY,
    CORTEX,
    CSF,
    GREY,
    RADIUS,
    SCALP,
    SKULL,
    UPRIGHT,
    WHITE,
    height,
    normals,
    tissue_at,
    voxelized,
    white_radius,
    within,
)

import eegmeg_fenicsx as em
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.parallel import concatenated, on_root
from eegmeg_fenicsx.forward.assembly import multiply, owned_size
from eegmeg_fenicsx.forward.problem import potential_space
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.locate import OUTSIDE, locate
from eegmeg_fenicsx.head.meshing.lattice import mesh_labels
from eegmeg_fenicsx.io.results import source_spaces

pytestmark = pytest.mark.parallel

SPECKS = 0.012 * spread(12)


def speckled(points):
    """The folded head, with crumbs of grey matter in the white."""
    tags = tissue_at(points)
    for centre, radius in zip(SPECKS, np.linspace(0.0012, 0.002, len(SPECKS)), strict=True):
        tags[within(points, centre, radius)] = GREY
    return tags


def head_of(volume, comm):
    return distribute(on_root(comm, lambda: mesh_labels(volume)), CONDUCTIVITY, [GREY], comm)


@pytest.fixture(scope="module")
def volume():
    return voxelized(speckled)


@pytest.fixture(scope="module")
def folded(volume, comm):
    return head_of(volume, comm)


def moments(sources):
    space = potential_space(sources.head, 1)
    places = space.tabulate_dof_coordinates()[: owned_size(space)]
    return concatenated(sources.head.comm, multiply(sources.load(space), places)).reshape(-1, 3, 3)


def white_surface(count):
    return white_radius(spread(count))[:, None] * spread(count)


def test_a_grid_counts_what_it_leaves_out_and_the_rest_are_true_dipoles(folded, caplog):
    caplog.set_level("INFO", "eegmeg_fenicsx")
    lattice = 0.0015 * (np.indices([49] * 3).reshape(3, -1).T - 24)
    in_grey = (locate(folded, lattice, folded.source_cells()) != OUTSIDE).sum()
    grid = em.DipoleSources.grid(folded, 0.0015)
    left_out = in_grey - len(grid.positions)
    assert 0 < left_out < 0.01 * in_grey
    assert folded.comm.rank > 0 or f"leaves out {left_out} of {in_grey:,} points" in caplog.text
    assert not grid.moved.any()
    assert np.abs(moments(grid) - np.eye(3)).max() < 1e-6


def test_a_users_points_are_moved_and_never_dropped(folded):
    given = np.vstack([SPECKS, 0.95 * white_surface(50)])
    sources = em.DipoleSources(folded, given, tolerance=0.02)
    np.testing.assert_allclose(np.linalg.norm(sources.positions - given, axis=1), sources.moved)
    assert (sources.tissues == GREY).all()
    assert 0 < sources.moved[len(SPECKS) :].max() < 0.003
    assert np.abs(moments(sources) - np.eye(3)).max() < 1e-6


def test_a_cortical_surface_may_cross_the_white_matter_but_not_lie_in_it(folded, caplog):
    points, wall = white_surface(300), 0.003 * spread(10)
    em.DipoleSources(folded, points, normals=normals(points))
    closed = np.vstack([points, wall])
    sources = em.DipoleSources(folded, closed, normals=unit(closed))
    assert sources.moved[:300].max() < 0.0015
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    with pytest.raises(ValueError, match="lie in the white matter or the CSF"):
        em.DipoleSources(folded, closed)
    with pytest.raises(ValueError, match="Check their units and frame"):
        em.DipoleSources(folded, points + np.array([0.02, 0, 0]), normals=normals(points))


def test_mnes_cortex_fits_the_sample_subjects_five_tissues(data_dir, comm):
    head = em.read_head(data_dir / "sample_subject/tissues.mgz", size=0.005, comm=comm)
    spaces = mne.read_source_spaces(data_dir / "sample_subject/small-src.fif.gz")
    points = 1000 * source_spaces.used(spaces, "rr")  # this file was converted to metres twice
    sources = em.DipoleSources(head, points, normals=source_spaces.cortical_normals(spaces))
    assert len(sources.positions) == 516
    assert np.ptp(sources.positions[:, 1]) > 0.15
    assert np.percentile(sources.moved, 90) < 0.002
    assert np.abs(moments(sources) - np.eye(3)).max() < 1e-6


def test_cortex_dipoles_cover_the_cortex_evenly_with_its_normals(comm):
    spacing, surface = 0.004, white_surface(4000)
    cortex = em.DipoleSources.cortex(head_of(voxelized(tissue_at), comm), spacing)
    area = 4 * np.pi * np.mean(np.vecdot(surface, surface) / np.vecdot(unit(surface), normals(surface)))
    assert len(cortex.positions) == pytest.approx(area / spacing**2, rel=0.2)
    assert np.linalg.norm(surface[:, None] - cortex.positions, axis=2).min(axis=1).max() < 1.3 * spacing
    assert np.percentile(np.abs(height(cortex.positions) / CORTEX - 0.5), 95) < 0.35
    angles = np.degrees(np.arccos(np.vecdot(cortex.orientations, normals(cortex.positions))))
    assert np.median(angles) < 10
    assert angles.max() < 45
    assert not cortex.moved.any()


def test_deep_grey_matter_gets_a_grid_without_normals(comm):
    nucleus = 0.01
    head = head_of(
        voxelized(lambda x: np.where(within(x, 0, nucleus), GREY, tissue_at(x)).astype(np.uint8)), comm
    )
    plain, mixed = (em.DipoleSources.cortex(head, 0.004, deep=deep) for deep in (False, True))
    was_deep, is_deep = (within(each.positions, 0, 1.2 * nucleus) for each in (plain, mixed))
    assert was_deep.sum() > 40
    grid = 0.006 * (np.indices((5, 5, 5)).reshape(3, -1)[::-1].T - 2)
    np.testing.assert_allclose(mixed.positions[is_deep], grid[within(grid, 0, nucleus)], atol=1e-12)
    assert not mixed.orientations[is_deep].any()
    cortical = mixed.orientations.any(axis=1)
    np.testing.assert_array_equal(mixed.positions[cortical], plain.positions[~was_deep])
    assert (~cortical & ~is_deep).sum() < 0.01 * cortical.sum()


def test_a_cortex_needs_grey_sources_and_white_matter(folded, head):
    with pytest.raises(ValueError, match="needs tissues named grey and white"):
        em.DipoleSources.cortex(head, 0.005)
    with pytest.raises(ValueError, match="make that a source tissue"):
        em.DipoleSources.cortex(folded.with_conductivity(CONDUCTIVITY, [WHITE]), 0.005)
    with pytest.raises(MemoryError, match="larger spacing"):
        em.DipoleSources.cortex(folded, 1e-7)


def test_mesh_dipoles_and_lead_field_do_not_depend_on_the_ranks(volume, folded, tmp_path, monkeypatch):
    if folded.comm.size == 1:
        pytest.skip("it compares several ranks with one")
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    alone = head_of(volume, MPI.COMM_SELF)
    if (mesh := folded.gather()) is not None:
        for name in ("points", "cells", "tags"):
            np.testing.assert_array_equal(getattr(mesh, name), getattr(alone.gather(), name))
    transfers = [em.compute_transfer(head, em.Electrodes(RADIUS * spread(4))) for head in (folded, alone)]
    for place in (
        lambda head: em.DipoleSources.grid(head, 0.006),
        lambda head: em.DipoleSources.cortex(head, 0.008, deep=True),
        lambda head: em.DipoleSources(head, np.vstack([SPECKS, white_surface(50)]), tolerance=0.02),
    ):
        ours, theirs = (transfer.lead_field(place(transfer.head)) for transfer in transfers)
        np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-12)
        assert difference(ours.to_numpy(), theirs.to_numpy()) < 1e-6


def test_voxelized_shells_give_the_exact_fields(comm):
    radii, tags = [0.044, 0.046, 0.051, 0.056], np.array([GREY, CSF, SKULL, SCALP, 0])
    volume = voxelized(lambda x: tags[np.searchsorted(radii, np.linalg.norm(x, axis=-1))], UPRIGHT, radii[-1])
    head, rng = head_of(volume, comm), np.random.default_rng(0)
    points = radii[0] * rng.uniform(0.4, 0.9, (60, 1)) * spread(60)
    sideways = unit(np.cross(points, rng.normal(size=points.shape)))
    eeg = em.Electrodes(radii[-1] * spread(16), radius=0)
    meg = em.Magnetometers(0.075 * spread(16), spread(16) + 0.5 * rng.normal(size=(16, 3)))
    gain = em.compute_lead_field(head, [eeg, meg], em.DipoleSources(head, points)).to_numpy()
    series = layered_eeg(radii, [CONDUCTIVITY[tag] for tag in tags[:-1]], eeg.positions, points)
    for ours, exact in ((gain[:16], series), (gain[16:], sarvas_meg(meg.points, meg.normals, points))):
        assert np.median(rdm(along(ours, sideways), along(exact, sideways))) < 0.02
        assert np.median(mag(along(ours, sideways), along(exact, sideways))) < 0.04
