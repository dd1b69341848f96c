from dataclasses import replace

import meshio
import numpy as np
import pytest
import user_files
import voxel_head
from matplotlib.backends.backend_agg import FigureCanvasAgg
from user_files import AXES, CENTRE, on_egg

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import MNI
from eegmeg_fenicsx.cli import app
from eegmeg_fenicsx.head import inspection
from eegmeg_fenicsx.head.meshing.mesh_checks import cell_shapes
from eegmeg_fenicsx.pipeline.heads.opening import open_head
from eegmeg_fenicsx.pipeline.heads.read import read_mesh
from eegmeg_fenicsx.viz.tissue_slices import tissue_figure


def eegmeg(*arguments):
    try:
        app(list(map(str, arguments)), standalone_mode=False)
    finally:
        em.show_progress(False)


def test_a_sound_head_has_no_faults_and_the_eggs_thicknesses(egg_mesh):
    borders = inspection.find_borders(egg_mesh)
    assert not any(borders.specks.values()) and not inspection.find_leaks(egg_mesh, borders)
    assert len(borders.between([3], [inspection.AIR])) == len(user_files.egg().triangles)
    thinnest, median = inspection.find_thickness(egg_mesh, borders, "skull")
    assert thinnest.size == pytest.approx(0.08 * AXES[0], rel=0.03)
    assert abs(thinnest.place[0] - CENTRE[0]) > 0.7 * AXES[0]
    assert median == pytest.approx(0.08 * AXES.mean(), rel=0.05)
    assert inspection.find_thickness(egg_mesh, borders, "scalp")[1] == pytest.approx(
        0.1 * AXES.mean(), rel=0.05
    )


def test_a_hole_and_a_speck_are_found_with_their_places(egg_mesh, monkeypatch):
    centres, tags = egg_mesh.points[egg_mesh.cells].mean(axis=1), egg_mesh.tags.copy()
    hole, speck = on_egg(np.array([0, 0.6, 0.8]), 0.82), np.linalg.norm(centres - CENTRE, axis=1).argmin()
    tags[(tags == 2) & (np.linalg.norm(centres - hole, axis=1) < 0.025)], tags[speck] = 3, 2
    monkeypatch.setattr(inspection, "SPECK", 20e-6)  # these cells are large
    mesh = replace(egg_mesh, tags=tags)
    borders = inspection.find_borders(mesh)
    (leak,), (found,) = inspection.find_leaks(mesh, borders), borders.specks[2]
    assert np.linalg.norm(leak.place - hole) < 0.01 and leak.size == pytest.approx(np.pi * 0.025**2, rel=0.4)
    assert found.size == pytest.approx(abs(cell_shapes(mesh)[0][speck]))
    np.testing.assert_allclose(found.place, centres[speck])


def test_slices_show_left_on_the_left_in_the_mesh_and_on_the_mri(egg_mesh):
    left = egg_mesh.points[egg_mesh.cells].mean(axis=1)[:, 0] < CENTRE[0] - 0.015
    tags = np.where(left & (egg_mesh.tags == 1), 4, egg_mesh.tags)
    mesh = replace(egg_mesh, tags=tags, names={1: "grey", 2: "skull", 3: "scalp", 4: "white"})
    bright_left = (voxel_head.PLACES[..., 0] < CENTRE[0]).astype(np.float32)
    to_voxels = np.linalg.inv(voxel_head.TO_SURFACE) @ np.diag([1e3, 1e3, 1e3, 1])
    figure = tissue_figure(mesh, inspection.find_borders(mesh), "egg", "RAS", (bright_left, to_voxels))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    for panel in (figure.axes[2], figure.axes[5]):
        places = panel.transData.transform(1e3 * CENTRE[:2] + [[-40, 0], [40, 0]]).astype(int)
        on_left, on_right = (np.median(pixels[y - 5 : y + 5, x - 5 : x + 5]) for x, y in places)
        assert on_left > on_right + 40
        assert min(panel.texts, key=lambda text: text.get_position()[0]).get_text() == "L"


def test_check_reports_and_draws_and_a_written_mesh_keeps_its_frames(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    subject = voxel_head.write_subject(tmp_path / "egg", fiducials=True)
    eegmeg("mesh", subject, "--size", 1e3 * voxel_head.SIZE, "-o", "egg.msh")
    written, original = read_mesh(["egg.msh"], None, None), open_head([subject])
    np.testing.assert_array_equal(written.frames.matrix(MNI), original.frames.matrix(MNI))
    np.testing.assert_array_equal(written.fiducials, original.fiducials)
    assert replace(written.origin, label="egg") == original.origin
    assert len(meshio.gmsh.read("egg.msh").points) == len(written.mesh.points)
    eegmeg("check", "egg.msh")
    told = capsys.readouterr().out
    assert all(
        text in told
        for text in ("surface RAS, tied to scanner RAS and MNI152", "Specks", "Leaks", "thinnest")
    )
    assert (tmp_path / "tissues.png").read_bytes().startswith(b"\x89PNG")
    assert not (tmp_path / "sensors.png").exists()
