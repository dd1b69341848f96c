"""Four layers from the fsaverage surfaces that MNE ships. Nothing here communicates."""

from dataclasses import replace
from importlib.metadata import version
from importlib.resources import files

import numpy as np
from scipy.sparse import csr_array

from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.head.geometry import Surface, TetMesh
from eegmeg_fenicsx.head.meshing.cache import cached_mesh
from eegmeg_fenicsx.head.meshing.from_surfaces import checked_size
from eegmeg_fenicsx.head.meshing.remeshing import quartered, resampled
from eegmeg_fenicsx.head.meshing.surface_checks import nested
from eegmeg_fenicsx.head.meshing.tetrahedralize import tetrahedralize
from eegmeg_fenicsx.head.proximity import nearest_points

NAMES = {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
CONDUCTIVITY = {1: 0.33, 2: 1.0, 3: 0.0042, 4: 0.33}
ORIGIN = Origin("template", "template", mri="mni152", subject="fsaverage")
_CSF_THICKNESS = 0.003
_SKULL_THICKNESS = 0.006
_HEAD_VOLUME = 0.005
_FINEST_OFFSET = 0.003  # with smaller triangles, the offsets fold over in the creases of the skull base


def template_mesh(size: float | None = None) -> TetMesh:
    """Mesh the template on this rank alone."""
    edge = checked_size(size, _HEAD_VOLUME)
    mesh = cached_mesh(["template", version("mne"), edge], lambda: tetrahedralize(_surfaces(edge), edge))
    return replace(mesh, names=NAMES)


def _fsaverage(part: str) -> str:
    return str(files("mne") / "data" / "fsaverage" / f"fsaverage-{part}.fif")


def fsaverage_surface(part: str, name: str) -> Surface:
    from mne import read_bem_surfaces

    (surface,) = read_bem_surfaces(_fsaverage(part), verbose="error")
    return Surface(surface["rr"].astype(np.float64), surface["tris"].astype(np.int64), name)


def _surfaces(size: float) -> list[Surface]:
    if size < _FINEST_OFFSET:
        return [quartered(surface) for surface in _surfaces(2 * size)]
    return nested(_layers(size))


def _layers(size: float) -> list[Surface]:
    scalp = resampled(fsaverage_surface("head", "scalp"), size)
    inner = resampled(fsaverage_surface("inner_skull-bem", "inner skull"), size)
    # Smoothing over about 10 mm keeps the offset surfaces from folding.
    rounds = int(np.ceil(2 * (0.01 / size) ** 2))
    normals = _smoothed(inner, inner.vertex_normals(), rounds)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    gap = np.linalg.norm(nearest_points(scalp, inner.points)[0] - inner.points, axis=1, keepdims=True)
    return [
        Surface(inner.points - _CSF_THICKNESS * normals, inner.triangles, "brain"),
        inner,
        Surface(
            inner.points + np.minimum(_SKULL_THICKNESS, gap / 2) * normals, inner.triangles, "outer skull"
        ),
        scalp,
    ]


def _smoothed(surface: Surface, values: Floats, rounds: int) -> Floats:
    starts, ends = surface.triangles.ravel(), np.roll(surface.triangles, 1, axis=1).ravel()
    neighbours = csr_array((np.ones(len(starts)), (starts, ends)))
    for _ in range(rounds):
        values = (values + neighbours @ values / neighbours.sum(axis=1)[:, None]) / 2
    return values
