"""The head model."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import dolfinx
import numpy as np

from eegmeg_fenicsx.anatomy.frames import Frames
from eegmeg_fenicsx.anatomy.origin import Origin
from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.core.compat import HoldsMesh
from eegmeg_fenicsx.core.parallel import Comm, concatenated, summed
from eegmeg_fenicsx.head.adjacency import Adjacency
from eegmeg_fenicsx.head.conductivity import Conductivity, cell_conductivities, cellwise_function
from eegmeg_fenicsx.head.facets import AIR, Facets, find_interfaces, gather_surface, outer_triangles
from eegmeg_fenicsx.head.geometry import Surface, TetMesh, require_metres
from eegmeg_fenicsx.head.tissues import kind


class HeadModel(HoldsMesh):
    """A tetrahedral mesh in metres, with a tissue and a conductivity in each cell.

    Args:
        mesh: A DOLFINx mesh of straight tetrahedra, with or without ghost cells.
        cell_tags: A tissue tag for every cell.
        conductivity: S/m. For each tissue, by tag or name, a number, a symmetric positive definite
            3 × 3 tensor, or a Function or UFL expression of either shape; or one such function for
            the whole head. A function is taken at the midpoint of each cell.
        source_tags: The tissues that may hold sources, by tag or name.
        names: Tissue names by tag.

    Attributes:
        sigma: The conductivity as a piecewise constant Function.
        tags: The tissue tags present, in ascending order.
        fiducials: Left preauricular point, nasion and right preauricular point, if known.
        frames: The mesh's frame, and the transforms that are known from it.
        origin: Whose anatomy it is.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags,
        conductivity: Conductivity,
        source_tags: Sequence[int | str],
        *,
        names: Mapping[int, str] | None = None,
    ) -> None:
        geometry = mesh.geometry
        if mesh.topology.cell_name() != "tetrahedron" or geometry.dofmaps[0].shape[1] != 4:
            raise ValueError("The mesh must consist of straight (first-order) tetrahedra.")
        if geometry.x.dtype != np.float64:
            raise ValueError(f"The mesh must have float64 coordinates, not {geometry.x.dtype}.")
        if cell_tags.dim != 3:
            raise ValueError(f"cell_tags must tag cells (dimension 3), not dimension {cell_tags.dim}.")
        self.mesh, self.cell_tags = mesh, cell_tags
        self.comm: Comm = mesh.comm
        self.fiducials: Floats | None = None
        self.frames, self.origin = Frames(), Origin()
        self.cell_count: int = mesh.topology.index_map(3).size_global
        # This rank's own cells, as plain arrays.
        self.points: Floats = geometry.x
        self.point_numbers: Ints = np.asarray(geometry.input_global_indices)
        self.cells: Ints = geometry.dofmaps[0][: mesh.topology.index_map(3).size_local]
        self.cell_numbers: Ints = np.asarray(mesh.topology.original_cell_index)[: len(self.cells)]
        require_metres(max(self.comm.allgather(np.ptp(self.points, axis=0).max() if len(self.points) else 0)))
        self.cell_tissues = self._tag_of_each_cell()
        self.tags = tuple(sorted(set().union(*self.comm.allgather(np.unique(self.cell_tissues).tolist()))))
        self.names = {tag: name for tag, name in (names or {}).items() if tag in self.tags}
        self._assign(conductivity, source_tags)

    def with_conductivity(
        self, conductivity: Conductivity, source_tags: Sequence[int | str] | None = None
    ) -> Self:
        """Return a head on the same mesh with other conductivities, and other source tissues if given."""
        head = copy.copy(self)
        head._assign(conductivity, self.source_tags if source_tags is None else source_tags)
        return head

    def volumes(self) -> dict[int, float]:
        """Return each tissue's volume in m³, by tag."""
        totals = np.bincount(self._tissue_places(), self.cell_volumes(), len(self.tags)).astype(np.float64)
        return dict(zip(self.tags, summed(self.comm, totals).tolist(), strict=True))

    def cell_volumes(self, cells: Ints | None = None) -> Floats:
        """Return the volumes of this rank's cells, or of some. Not collective."""
        first, *others = (self.cells if cells is None else self.cells[cells]).T
        apex = self.points.take(first, axis=0)
        a, b, c = (self.points.take(corner, axis=0) - apex for corner in others)
        return np.abs(np.vecdot(a, np.cross(b, c))) / 6

    def source_cells(self) -> Ints:
        """Return this rank's cells that may hold sources. Not collective."""
        return np.flatnonzero(np.isin(self.cell_tissues, self.source_tags))

    def tag(self, tissue: int | str) -> int:
        """Return the tag of a tissue given by tag or name. Not collective."""
        if (tag := self._find(tissue)) is None:
            raise ValueError(f"The head has no tissue {tissue!r}. It has {self._describe(self.tags)}.")
        return tag

    @cached_property
    def adjacency(self) -> Adjacency:
        """How this rank's cells adjoin each other and the other ranks'. Collective on first use."""
        return Adjacency(self.comm, self.cells, self.point_numbers)

    @cached_property
    def interfaces(self) -> Facets:
        """The sides of this rank's cells that face another tissue or air. Collective on first use."""
        return find_interfaces(self.adjacency, self._tissue_places())

    @property
    def scalp(self) -> Surface:
        """The outer surface, without cavities, whole on every rank. Collective on first use."""
        return self.scalp_parts[0]

    @cached_property
    def scalp_parts(self) -> tuple[Surface, Facets, Ints]:
        """The scalp, this rank's facets on it, and their numbers among its triangles."""
        facets = self.interfaces.where(self.interfaces.outside == AIR)
        boundary, mine = self._surface_of(facets, "scalp")
        outer = outer_triangles(boundary)
        used, triangles = np.unique(boundary.triangles[outer], return_inverse=True)
        numbers = (np.cumsum(outer) - 1)[mine]
        return (
            Surface(boundary.points[used], triangles, "scalp"),
            facets.where(outer[mine]),
            numbers[outer[mine]],
        )

    def tissue_surface(self, tissues: Iterable[int | str]) -> Surface:
        """Return the surface around these tissues together, whole on every rank."""
        tags = [self.tag(tissue) for tissue in tissues]
        chosen: Bools = np.append(np.isin(self.tags, tags), False)  # the last entry is AIR's
        facets = self.interfaces.where(chosen[self.interfaces.inside] & ~chosen[self.interfaces.outside])
        return self._surface_of(facets, self._describe(tags))[0]

    def facet_centre(self, facet_tags: dolfinx.mesh.MeshTags, tag: int) -> Floats:
        """Return the mean midpoint of the facets with this tag."""
        self.mesh.topology.create_connectivity(2, 3)
        facets = facet_tags.find(tag)
        facets = facets[facets < self.mesh.topology.index_map(2).size_local]
        midpoints = concatenated(self.comm, dolfinx.mesh.compute_midpoints(self.mesh, 2, facets))
        if not len(midpoints):
            raise ValueError(f"No facet has the tag {tag}.")
        return midpoints.mean(axis=0)

    def constant_conductivity(self) -> dict[int, Any]:
        """Return each tissue's number, its tensor as lists, or None for a function. Not collective."""
        return {
            tag: None if hasattr(value, "ufl_shape") else np.asarray(value, dtype=float).tolist()
            for tag, value in self.conductivity.items()
        }

    def gather(self, *, by_cell: bool = False) -> TetMesh | None:
        """Return the whole mesh, in its original order, on rank 0, and None on the others.

        It has the cells' conductivities as `tensors` if any is a tensor, or if `by_cell` is set.
        """
        local = [
            self.point_numbers,
            self.points,
            self.cell_numbers,
            self.point_numbers[self.cells],
            self.cell_tissues,
        ]
        by_rank = self.comm.gather([*local, self.cell_conductivity])
        if by_rank is None:
            return None
        numbers, points, original, cells, tags, sigma = map(np.concatenate, zip(*by_rank, strict=True))
        used, first = np.unique(numbers, return_index=True)
        order = np.argsort(original)
        tensors = sigma[order] if sigma.ndim == 3 or by_cell else None
        return TetMesh(points[first], np.searchsorted(used, cells[order]), tags[order], self.names, tensors)

    def __repr__(self) -> str:
        return f"<HeadModel: {self.cell_count:,} cells, {self._describe(self.tags)}>"

    def _surface_of(self, facets: Facets, name: str) -> tuple[Surface, Ints]:
        triangles = facets.triangles(self.points, self.cells)
        return gather_surface(self.comm, self.point_numbers[triangles], self.points[triangles], name)

    def _tag_of_each_cell(self) -> Ints:
        own = self.cell_tags.indices < len(self.cells)
        if untagged := self.comm.allreduce(len(self.cells) - int(own.sum())):
            raise ValueError(f"{untagged} of {self.cell_count} cells have no tag. Give each cell a tissue.")
        tags = np.empty(len(self.cells), dtype=np.int32)
        tags[self.cell_tags.indices[own]] = self.cell_tags.values[own]
        return tags

    def _tissue_places(self) -> Ints:
        return np.searchsorted(self.tags, self.cell_tissues).astype(np.int32)

    def _assign(self, conductivity: Conductivity, source_tags: Sequence[int | str]) -> None:
        self.source_tags = tuple(sorted({self.tag(tissue) for tissue in np.array(source_tags, object).flat}))
        if not self.source_tags:
            raise ValueError(f"source_tags is empty. Choose from {self._describe(self.tags)}.")
        given = conductivity if isinstance(conductivity, Mapping) else dict.fromkeys(self.tags, conductivity)
        # A table of standard values may list tags that this head lacks, but an unknown name is a slip.
        by_tag = {self.tag(key) if isinstance(key, str) else key: value for key, value in given.items()}
        if missing := [tag for tag in self.tags if tag not in by_tag]:
            raise ValueError(f"No conductivity is given for {self._describe(missing)}.")
        self.conductivity: dict[int, Any] = {tag: by_tag[tag] for tag in self.tags}
        labels = {tag: self._describe([tag]) for tag in self.tags}
        self.cell_conductivity = cell_conductivities(self.mesh, self.cell_tissues, self.conductivity, labels)
        self.sigma = cellwise_function(self.mesh, self.cell_conductivity)

    def _find(self, tissue: int | str) -> int | None:
        wanted = str(tissue).casefold()
        exact = (t for t in self.tags if wanted in (str(t), self.names.get(t, "").casefold()))
        synonyms = (t for t, name in self.names.items() if kind(name) == kind(wanted))
        return next(exact, next(synonyms, None))

    def _describe(self, tags: Iterable[int]) -> str:
        return ", ".join(f"tag {t} ({self.names[t]})" if t in self.names else f"tag {t}" for t in tags)
