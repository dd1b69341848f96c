"""From a label volume to a tagged mesh."""

from dataclasses import replace

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats, Ints
from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.head.geometry import LabelVolume, TetMesh, require_metres
from eegmeg_fenicsx.head.meshing.cache import cached_mesh
from eegmeg_fenicsx.head.meshing.lattice.cells import Lattice, filled
from eegmeg_fenicsx.head.meshing.lattice.fitting import LEAST_QUALITY, Energy, move_nodes
from eegmeg_fenicsx.head.meshing.lattice.grading import LARGEST_CUBE, cube_edges
from eegmeg_fenicsx.head.meshing.lattice.labelling import (
    close_layers,
    first_tissues,
    main_piece,
    relabel,
    tissue_volumes,
)
from eegmeg_fenicsx.head.meshing.lattice.voxels import AIR, BONE, Image, Voxels, prepared
from eegmeg_fenicsx.head.meshing.lattice.wrinkles import remove_wrinkles

DEFAULT_SIZE = 0.0027  # the coarsest whose lead fields err by under 3% in the median: see docs/accuracy.md
# Raise this when the same inputs would give another mesh.
_RECIPE = 5
# Cells are labelled anew before each round of this many sweeps over the nodes.
_ROUNDS = (2, 2, 3, 5)
# The most that is added to a tissue's share of a cell to keep its volume.
_MOST_FAVOUR = 0.3
# In voxel edges. Tension evens out the voxels' steps, and closes cracks and spikes of single cells.
_TENSION = 0.1
# A rough skull conducts too well, and electrodes need an even scalp. So bone and air pull harder.
_TENSION_OF_INSULATORS = 0.7
# Where the CSF is thinner than a cell, the brain shares nodes with the skull, and must not dent it.
_PRIORITY_OF_BONE = 3.0
# Stiffer cells keep the interfaces rough, and softer ones gain nothing.
_STIFFNESS = 0.0001
# Cells of air are dropped in the end, so after the last labelling they may flatten, but not fold.
_SOFTNESS_OF_AIR = 0.1
# How far a node may go in a sweep: at first a share of its cube's edge, at last a share of a voxel's.
_FIRST_STRIDE, _LAST_STRIDE = 0.4, 0.7
# The lattice starts this far off the voxels, so that no symmetry of theirs leaves cells tied.
_OFFSET = np.array([0.137, 0.291, 0.413])
_BYTES_PER_CELL = 500


def mesh_labels(volume: LabelVolume, size: float | None = None) -> TetMesh:
    """Mesh a label volume, with edges of about `size` metres in the cortex and in thin layers.

    Edges are twice as long at even interfaces, and up to four times elsewhere. The mesh is in one piece,
    its cells are positive, and its tags are the labels. Air (0) has no cells. The names of the volume's
    tissues tell where the sources and the skull are.
    """
    voxels = prepared(volume)
    size = _checked_size(voxels, size)
    arrays = (voxels.tissues, voxels.affine, voxels.tags, voxels.sides, voxels.holds_sources)
    mesh = cached_mesh([_RECIPE, size, *arrays], lambda: _build(voxels, size))
    lost = np.setdiff1d(voxels.tags[1:], np.flatnonzero(np.bincount(mesh.tags))).tolist()
    if lost:
        warn(
            f"The mesh has no cell of {', '.join(volume.names.get(tag, f'label {tag}') for tag in lost)}. "
            f"Its voxels lie apart from the head, or in pieces too small for a size of {size * 1e3:g} mm."
        )
    return replace(mesh, names=dict(volume.names))


def _checked_size(voxels: Voxels, size: float | None) -> float:
    low, high = voxels.bounds()
    require_metres((high - low).max())
    size = DEFAULT_SIZE if size is None else float(size)
    volumes = voxels.counts * voxels.voxel_volume
    if not 0 < 4 * size < np.cbrt(volumes[1:].sum()):
        raise ValueError(
            f"The mesh size must be positive and far smaller than the head, not {size:g} m. The labels "
            f"fill {volumes[1:].sum() * 1e6:.3g} mL, and the default is {DEFAULT_SIZE * 1e3:g} mm."
        )
    # A cube has 12 cells. The smallest fill a layer of about 1.7 sizes for each face of the source voxels.
    area = voxels.contacts[voxels.holds_sources].sum() * voxels.voxel_volume ** (2 / 3)
    sources = volumes[voxels.holds_sources].sum()
    finest = min(1.7 * size * area, 2.5 * sources)
    cells = 12 * (finest + sources / 2**3 + np.prod(high - low) / LARGEST_CUBE**3) / size**3
    work = f"A mesh of size {size * 1e3:g} mm, with about {cells:,.0f} cells,"
    require_memory(MPI.COMM_SELF, _BYTES_PER_CELL * cells, work, "Use a larger size.")
    return size


def _build(voxels: Voxels, size: float) -> TetMesh:
    low, high = voxels.bounds()
    # A layer of the largest cubes surrounds the head, so that no node of the head lies on the box.
    origin = low - size * (LARGEST_CUBE + _OFFSET)
    blocks = np.ceil((high - origin) / (LARGEST_CUBE * size)).astype(int) + 1
    image = voxels.seen_from(origin, size)
    lattice = filled(cube_edges(image, tuple(LARGEST_CUBE * blocks), voxels.holds_sources))
    tissues = _fit(lattice, image, voxels, size)
    kept = main_piece(lattice, tissues)
    if not kept.any():
        raise ValueError(
            f"The labels are too thin to fill any cell of {size * 1e3:g} mm. Use a smaller size."
        )
    cells, used = lattice.cells[kept], np.zeros(len(lattice.points), bool)
    used[cells] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    tags = voxels.tags.astype(np.int32)[tissues[kept]]
    return TetMesh(origin + size * lattice.points[used], numbers[cells], tags)


def _fit(lattice: Lattice, image: Image, voxels: Voxels, size: float) -> Ints:
    """Move the lattice's nodes onto the interfaces, and return each cell's tissue."""
    x, y, z = voxels.voxel_edges / size
    voxel, reach = (x + y + z) / 3, np.ceil(0.75 * size / voxels.voxel_edges).astype(np.int64)
    ones = np.ones(len(voxels.tags))
    own = np.where(np.isin(voxels.sides, [AIR, BONE]), _TENSION_OF_INSULATORS, _TENSION)
    tension = voxel * np.maximum.outer(own, own) * (1 - np.eye(len(own)))
    bone = np.where(voxels.sides == BONE, _PRIORITY_OF_BONE, 1.0)
    energy = Energy(0 * ones, tension, np.maximum.outer(bone, bone), _STIFFNESS * ones, LEAST_QUALITY * ones)
    first = _FIRST_STRIDE * np.arange(LARGEST_CUBE + 1)
    strides = iter(np.linspace(first, np.minimum(first, _LAST_STRIDE * voxel), sum(_ROUNDS)))
    tissues = first_tissues(lattice, image)
    for number, sweeps in enumerate(_ROUNDS, 1):
        relabel(lattice, image, energy, tissues)
        remove_wrinkles(lattice, image, voxels.sides, tissues)
        close_layers(lattice, image, voxels.sides, reach, tissues)
        if number == len(_ROUNDS):
            energy.stiffness[0] *= _SOFTNESS_OF_AIR
            energy.least_quality[0] *= _SOFTNESS_OF_AIR
        for _ in range(sweeps):
            move_nodes(lattice, image, energy, tissues, next(strides))
            volumes = tissue_volumes(lattice, tissues, len(ones)) * (size * size * size)
            favour = energy.favour + _missing_layer(voxels, volumes)
            energy.favour[:] = np.clip(favour, -_MOST_FAVOUR, _MOST_FAVOUR)
    return tissues


def _missing_layer(voxels: Voxels, volumes: Floats) -> Floats:
    """Return the volume that each tissue lacks, as a layer on its surface, in voxels.

    Thin tissues such as the CSF fill the larger part of too few cells, and would shrink.
    """
    missing = (voxels.counts - volumes / voxels.voxel_volume) / voxels.contacts.sum(axis=1)
    missing[0] = 0
    return missing
