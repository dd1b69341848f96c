"""Meshes of label volumes, against the shapes that the voxels were sampled from."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from exact import spread, unit
from folded_head import (
    CSF,
    GREY,
    INNER_SKULL,
    NAMES,
    OBLIQUE,
    RADIUS,
    SCALP,
    SKULL,
    UPRIGHT,
    WHITE,
    tissue_at,
    voxelized,
    within,
)
from mesh_measures import boundary, cell_volumes, least_angle, openings, shared_nodes, tags_at, volume_errors

from eegmeg_fenicsx.head.geometry import LabelVolume
from eegmeg_fenicsx.head.meshing.lattice import cells, fitting, grading, labelling, mesh_labels

INSIDE = [WHITE, GREY, CSF]


@pytest.fixture(scope="module")
def volume():
    return voxelized(tissue_at)


@pytest.mark.parametrize(
    ("axes", "share"),
    [(UPRIGHT, 0.95), (OBLIQUE, 0.93), (0.6 * UPRIGHT, 0.95), (2.5 * UPRIGHT, 0.85)],
    ids=["1 mm", "oblique", "0.6 mm", "2.5 mm"],
)
def test_the_mesh_follows_the_head_for_any_voxels(axes, share):
    volume = voxelized(tissue_at, axes)
    mesh = mesh_labels(volume)
    assert cell_volumes(mesh).min() > 0
    assert least_angle(mesh) > 9
    assert max(map(abs, volume_errors(mesh, volume).values())) < 0.03
    points = np.random.default_rng(0).uniform(-RADIUS, RADIUS, (40_000, 3))
    points = points[np.isin(tissue_at(points), [WHITE, GREY, SKULL])]
    assert (tags_at(mesh, points) == tissue_at(points)).mean() > share
    # A crack between cells of two sizes would show as a boundary inside the head.
    depths = RADIUS - np.linalg.norm(mesh.points[np.unique(boundary(mesh))], axis=1)
    assert np.abs(depths).max() < 0.003
    assert depths.std() < 0.0006


def test_cells_are_small_in_the_cortex_and_large_in_a_neck():
    def with_neck(points):
        neck = (np.hypot(points[..., 0], points[..., 1]) < 0.04) & (np.abs(points[..., 2] + 0.07) < 0.05)
        return np.where(neck & (tissue_at(points) == 0), SCALP, tissue_at(points))

    mesh = mesh_labels(voxelized(with_neck, 2 * UPRIGHT, radius=0.12))
    volumes, in_neck = cell_volumes(mesh), mesh.points[mesh.cells[:, 0], 2] < -0.06
    assert volumes[in_neck].mean() > 6 * volumes[mesh.tags == GREY].mean()


def test_a_skull_and_a_scalp_thinner_than_the_cells_stay_closed():
    def thin(points):
        return tissue_at(points, skull=0.0012) * within(points, 0, INNER_SKULL + 0.0024)

    volume = voxelized(thin)
    assert not len(openings(volume, INSIDE, [SCALP]))
    mesh = mesh_labels(volume, 0.004)
    assert not len(shared_nodes(mesh, INSIDE, [SCALP]))
    assert not np.intersect1d(boundary(mesh), mesh.cells[np.isin(mesh.tags, INSIDE)]).size
    assert np.linalg.norm(mesh.points[mesh.cells[mesh.tags == WHITE]], axis=2).max() < INNER_SKULL
    # Both layers together are thinner than one cell, so closing either takes cells from the other, and
    # repeating it does not settle. The skull comes last, since a leak in it changes the EEG. It then
    # touches the air at 2 of the 1,730 outer nodes.
    assert np.isin(np.unique(boundary(mesh)), mesh.cells[mesh.tags != SCALP]).mean() < 0.005


def test_a_round_skull_is_not_wrinkled():
    radii, tags = np.array([0.03, 0.032, 0.038, 0.044]), np.array([GREY, CSF, SKULL, SCALP, 0], np.uint8)
    shells = voxelized(
        lambda x: tags[np.searchsorted(radii, np.linalg.norm(x, axis=-1))], UPRIGHT * [0.9, 1, 1.2], radii[-1]
    )
    mesh = mesh_labels(shells)
    skull = replace(mesh, cells=mesh.cells[mesh.tags == SKULL], tags=mesh.tags[mesh.tags == SKULL])
    a, b, c = np.moveaxis(mesh.points[boundary(skull)], 1, 0)
    normals, outward = np.cross(b - a, c - a), (a + b + c) / np.linalg.norm(a + b + c, axis=1, keepdims=True)
    # The skull conducts too well by about the share of area that its wrinkles add.
    assert np.linalg.norm(normals, axis=1).sum() / np.abs(np.vecdot(normals, outward)).sum() < 1.018


def test_a_hole_a_cavity_and_a_lesion_stay():
    hole, cavity, lesion = np.array([[0, 0, 0.038], [0, 0.038, 0], [0.01, 0, 0]])

    def operated(points):
        tags = tissue_at(points)
        tags[within(points, hole, 0.005) & (tags == SKULL)] = SCALP
        tags[within(points, cavity, 0.004)] = 0
        tags[within(points, lesion, 0.004)] = 51
        return tags

    volume = voxelized(operated, names=NAMES | {51: "lesion"})
    mesh = mesh_labels(volume)
    for centre, tag in ((hole, SCALP), (cavity, 0), (lesion, 51)):
        assert (tags_at(mesh, centre + 0.001 * spread(20)) == tag).all()
    assert abs(volume_errors(mesh, volume)[51]) < 0.1
    opening = shared_nodes(mesh, INSIDE, [SCALP])
    assert len(opening) > 3
    assert (within(opening, hole, 0.008) | within(opening, cavity, 0.008)).all()


def test_many_tissues_without_names_keep_their_tags():
    def wedges(points):
        return (100 + 7 * (unit(points) @ spread(20).T).argmax(axis=-1)) * within(points, 0, 0.03)

    volume = voxelized(wedges, radius=0.03, names={})
    errors = volume_errors(mesh_labels(volume), volume)
    assert len(errors) == 20
    assert max(map(abs, errors.values())) < 0.03


def test_a_tissue_apart_from_the_head_is_left_out_with_a_warning(caplog):
    def with_marker(points):
        return np.where(within(points, [0.04] * 3, 0.005), 60, tissue_at(points))

    mesh = mesh_labels(voxelized(with_marker, 2 * UPRIGHT, names=NAMES | {60: "marker"}), 0.005)
    assert np.linalg.norm(mesh.points, axis=1).max() < RADIUS + 0.003
    assert "no cell of marker" in caplog.text


def test_the_mesh_does_not_depend_on_which_thread_comes_first(volume, tmp_path, monkeypatch):
    usual = mesh_labels(volume)
    monkeypatch.setenv("EEGMEG_CACHE", str(tmp_path))
    for module in (cells, fitting, grading, labelling):
        monkeypatch.setattr(module, "in_threads", lambda work, items: [*map(work, items[::-1])][::-1])
    backwards = mesh_labels(volume)
    for name in ("points", "cells", "tags"):
        np.testing.assert_array_equal(getattr(backwards, name), getattr(usual, name))


def test_unusable_volumes_and_sizes_are_named(volume):
    changed = partial(replace, volume)
    faults = {
        "3-D array of integers": changed(labels=volume.labels.astype(float)),
        "only air": changed(labels=0 * volume.labels),
        "not -5": changed(labels=-volume.labels.astype(int)),
        "gives the voxels a volume": changed(affine=np.diag([0.001, 0.001, 0, 1])),
        "must be in metres": LabelVolume(volume.labels, np.eye(4)),
    }
    for message, faulty in faults.items():
        with pytest.raises(ValueError, match=message):
            mesh_labels(faulty)
    with pytest.raises(ValueError, match="far smaller than the head"):
        mesh_labels(volume, 3)
    with pytest.raises(MemoryError, match="larger size"):
        mesh_labels(volume, 1e-5)
