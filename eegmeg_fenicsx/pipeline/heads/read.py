"""From a user's files to a checked mesh, and on to a head with conductivities."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from eegmeg_fenicsx.core.parallel import Comm, on_root, or_world
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.distribute import distribute
from eegmeg_fenicsx.head.geometry import TetMesh
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.volumes.labels import Labels
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.pipeline.heads.conductivities import require_conductivities, with_defaults
from eegmeg_fenicsx.pipeline.heads.meshing import mesh_head
from eegmeg_fenicsx.pipeline.heads.opening import open_head


def read_head(
    paths: PathLike | Sequence[PathLike],
    *,
    size: float | None = None,
    conductivity: Mapping[Any, Any] | None = None,
    source_tags: Sequence[int | str] | None = None,
    unit: str | None = None,
    labels: Labels | None = None,
    mri: PathLike | None = None,
    comm: Comm | None = None,
) -> HeadModel:
    """Make a head from its files, meshing them if need be. Rank 0 reads the files.

    Args:
        paths: "mni152", "template", a FreeSurfer subject's or SimNIBS m2m folder, a label volume, tissue
            maps, one mesh, one BEM file, or closed surfaces in any order. Tissues between nested surfaces
            get the tags 1, 2, … from the inside, and those made from voxels SimNIBS's.
        size: Edge length in metres for meshing: of nested surfaces, 6 mm by default, or in the cortex of
            a head made from voxels.
        conductivity: A number or a 3 × 3 tensor in S/m, by tag or name. Other tissues keep the file's
            values, else MNE's if the brain is one tissue, else SimNIBS's.
        source_tags: The tissues that hold sources, by tag or name. The default is the grey matter or
            the brain, else the innermost tissue.
        unit: "m", "cm" or "mm". The default follows from the head's size.
        labels: The tissue of each of a volume's numbers or a mesh's tags, or of each of several maps or
            surfaces, counted from 1: a mapping, or text such as "1=scalp,2=skull,3=csf,4=grey,5=white".
        mri: The volume that the head belongs to. It ties surface RAS to scanner RAS.
        comm: The communicator; COMM_WORLD by default.
    """
    comm = or_world(comm)
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not isinstance(conductivity, Mapping | None):
        raise ValueError(
            "conductivity must map tissues to values. For a function, use head.with_conductivity."
        )
    source_tags = [source_tags] if isinstance(source_tags, int | str) else source_tags

    def read() -> HeadFile:
        file = open_head(paths, unit, labels, mri)
        require_conductivities(file, conductivity)
        return mesh_head(file, size)

    return make_head(on_root(comm, read), paths, conductivity, source_tags, comm)


def read_mesh(
    paths: Sequence[PathLike],
    size: float | None,
    unit: str | None,
    labels: Labels | None = None,
    mri: PathLike | None = None,
) -> HeadFile:
    """Return a checked mesh in metres with a name for each tag. Not collective."""
    return mesh_head(open_head(paths, unit, labels, mri), size)


def make_head(
    file: HeadFile | None,
    paths: Sequence[PathLike],
    conductivity: Mapping[Any, Any] | None,
    source_tags: Sequence[int | str] | None,
    comm: Comm,
) -> HeadModel:
    """Fill in the defaults for rank 0's mesh, say what they are, and distribute it."""

    def choose() -> tuple[TetMesh, dict[int, Any] | None, list[int]]:
        assert file is not None and file.mesh is not None
        names = file.mesh.names
        given = tissues.by_tag(conductivity or {}, names)
        mesh, values = with_defaults(
            file.mesh, given, tissues.default_conductivity(names) | dict(file.conductivity)
        )
        sources = tissues.find_tags(source_tags, names) if source_tags else tissues.default_sources(mesh)
        log.info(
            f"Head: {len(mesh.cells):,} cells, with sources in {', '.join(names[tag] for tag in sources)}."
        )
        return mesh, values, sources

    with concerning(*paths):
        mesh, *choices = on_root(comm, choose) or (None, None, None)
        values, sources = comm.bcast(choices)
        head = distribute(mesh, values, sources, comm)
    head.fiducials, head.frames, head.origin = comm.bcast(file and (file.fiducials, file.frames, file.origin))
    return head
