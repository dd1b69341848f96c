"""Seeded property tests: a saved file reads back the same, and a damaged one is read or refused by name."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from eegmeg_fenicsx.io.heads.freesurfer import read_ascii
from eegmeg_fenicsx.io.heads.gmsh_file import read_gmsh
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.sensors.electrode_table import read_electrode_table
from eegmeg_fenicsx.io.table import read_table

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
coordinates = st.integers(-150_000, 150_000).map(lambda micrometres: micrometres / 1000)
points = st.tuples(coordinates, coordinates, coordinates)
names = st.from_regex(r"[A-HÄЖ][A-Ha-h]{0,3}[0-9]{1,2}( [a-d]1)?", fullmatch=True)
caps = st.dictionaries(names, points, min_size=1, max_size=6)
LAYOUTS = {
    "plain": (["name", "x", "y", "z"], lambda name, xyz: [name, *xyz]),
    "zeffiro": (["x", "y", "z", "label"], lambda name, xyz: [*xyz, name]),
    "simnibs": (["type", "x", "y", "z", "name"], lambda name, xyz: ["Electrode", *xyz, name]),
}


@st.composite
def saved_tables(draw):
    cap, (header, layout) = draw(caps), LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))]
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   "]))
    mark = "." if "," in delimiter else draw(st.sampled_from(".,"))
    form, quote = (
        draw(st.sampled_from(["{:.3f}", "{:+.4f}", "{:.6E}"])),
        draw(st.sampled_from(["{}", '"{}"'])),
    )
    rows = [
        layout(name, [form.format(value).replace(".", mark) for value in xyz]) for name, xyz in cap.items()
    ]
    if draw(st.booleans()):
        rows.insert(0, list(map(draw(st.sampled_from([str.lower, str.upper, str.title])), header)))
    lines = [delimiter.join(map(quote.format, row)) + draw(st.sampled_from(["", delimiter])) for row in rows]
    lines = draw(st.sampled_from([[], ["Cap of subject 12"], ["# 1 2 3", ""], ["sep=;"]])) + lines
    lines.insert(draw(st.integers(0, len(lines))), draw(st.sampled_from(["", " ", delimiter * 3])))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    return cap, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])))


@st.composite
def saved_meshes(draw):
    """Gmsh 2.2 with scattered node numbers, mixed element types and varying numbers of tags."""
    nodes = draw(st.dictionaries(st.integers(1, 10**6), points, min_size=4, max_size=8))
    corners = st.permutations(list(nodes)).map(lambda numbers: numbers[:4])
    elements = draw(
        st.lists(
            st.tuples(st.sampled_from([4, 4, 2]), st.integers(1, 9), st.integers(0, 2), corners), max_size=9
        )
    )
    elements.append((4, 1, 0, list(nodes)[:4]))
    order = draw(st.sampled_from(["", "<", ">"]))

    def record(form, *values):
        return struct.pack(order + form, *values) if order else " ".join(map(str, values)).encode() + b"\n"

    data = b"$MeshFormat\n2.2 %d 8\n%s\n$EndMeshFormat\n" % (bool(order), record("i", 1) if order else b"")
    data += b"$Nodes\n%d\n%s\n$EndNodes\n" % (
        len(nodes),
        b"".join(record("iddd", n, *xyz) for n, xyz in nodes.items()),
    )
    data += b"$Elements\n%d\n" % len(elements)
    for number, (kind, tag, extra, used) in enumerate(elements, 1):
        start = (kind, 1, 1 + extra, number) if order else (number, kind, 1 + extra)
        values = (*start, tag, *[7] * extra, *used[: 4 if kind == 4 else 3])
        data += record("i" * len(values), *values)
    cells = [(tag, [nodes[number] for number in used]) for kind, tag, _, used in elements if kind == 4]
    return cells, data + b"\n$EndElements\n"


@st.composite
def saved_surfaces(draw):
    nodes = draw(st.lists(points, min_size=3, max_size=6))
    triangles = draw(st.lists(st.tuples(*[st.integers(0, len(nodes) - 1)] * 3), min_size=1, max_size=5))
    ending = draw(st.sampled_from(["", " 0"]))
    lines = [
        "#!ascii",
        f"{len(nodes)} {len(triangles)}",
        *("{} {}\t{}".format(*row) + ending for row in nodes + triangles),
    ]
    return np.array(nodes)[np.array(triangles)], "\r\n".join(lines).encode()


@seeded
@given(saved_tables())
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "cap.csv").write_bytes(saved[1])
    entries = read_electrode_table(tmp_path / "cap.csv").entries
    assert [(entry.name, entry.position) for entry in entries] == list(saved[0].items())


@seeded
@given(saved_meshes())
def test_a_mesh_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "head.msh").write_bytes(saved[1])
    mesh = read_gmsh(tmp_path / "head.msh").mesh
    assert mesh.tags.tolist() == [tag for tag, _ in saved[0]]
    np.testing.assert_array_equal(mesh.points[mesh.cells], [corners for _, corners in saved[0]])


@seeded
@given(saved_surfaces())
def test_a_surface_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "head.asc").write_bytes(saved[1])
    (surface,) = read_ascii(tmp_path / "head.asc").surfaces
    np.testing.assert_array_equal(surface.points[surface.triangles], saved[0])


@pytest.mark.parametrize(("files", "read"), [(saved_meshes(), read_gmsh), (saved_surfaces(), read_ascii)])
@seeded
@given(data=st.data())
def test_a_damaged_head_is_refused_or_still_consistent(tmp_path, files, read, data):
    (tmp_path / "head").write_bytes(damaged(data, files))
    with suppress(ValueError):
        file = read(tmp_path / "head")
        points, cells = (
            (file.mesh.points, file.mesh.cells)
            if file.mesh
            else (file.surfaces[0].points, file.surfaces[0].triangles)
        )
        assert np.isfinite(points).all()
        assert 0 <= cells.min() <= cells.max() < len(points)


@seeded
@given(st.data())
def test_a_damaged_table_is_refused_by_name_or_still_finite(tmp_path, data):
    (tmp_path / "cap.csv").write_bytes(damaged(data, saved_tables()))
    try:
        entries = read_electrode_table(tmp_path / "cap.csv").entries
    except ValueError as error:
        assert ("cap.csv" if isinstance(error, FileError) else "not a text file") in str(error)
    else:
        assert np.isfinite([entry.position for entry in entries]).all()


def damaged(data, files):
    _, content = data.draw(files)
    start, length = data.draw(st.integers(0, len(content))), data.draw(st.sampled_from([0, 1, 4, 10**6]))
    return content[:start] + data.draw(st.binary(max_size=4)) + content[start + length :]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!"])
def test_a_row_that_starts_with_a_spreadsheets_error_is_no_comment(tmp_path, error):
    (path := tmp_path / "cap.csv").write_text(f"x,y,z,name\n{error},2,3,Cz\n4,5,6,Pz\n# a remark\n")
    assert [row.comment for row in read_table(path).rows] == [False, False, False, True]
