"""From an opened head to a checked mesh, by the route that its files call for. Not collective."""

from dataclasses import replace

import numpy as np

from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.head import tissues
from eegmeg_fenicsx.head.geometry import LabelVolume, Surface, TetMesh
from eegmeg_fenicsx.head.meshing import from_template, mesh_checks
from eegmeg_fenicsx.head.meshing.from_surfaces import mesh_surfaces
from eegmeg_fenicsx.head.meshing.untangling import untangled
from eegmeg_fenicsx.head.tissue_words import named_in_surfaces
from eegmeg_fenicsx.head.volumes import compartments
from eegmeg_fenicsx.head.volumes.freesurfer import subject_volume
from eegmeg_fenicsx.head.volumes.mni152 import mni152_volume
from eegmeg_fenicsx.io.heads.freesurfer import read_cortex
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.io.heads.volume_files import read_numbers
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.pipeline.heads.opening import MNI152, TEMPLATE, freesurfer_folder

_BYTES_PER_CELL = 300
_LARGEST_BRAIN = 2.4e-3  # m³ inside the skull; an adult's scalp holds over 3 L


def mesh_head(file: HeadFile, size: float | None) -> HeadFile:
    """Return the head with a checked mesh in metres, and a name for each tag."""
    with concerning(*file.paths):
        if file.paths == (TEMPLATE,):
            file = replace(file, mesh=from_template.template_mesh(size))
        elif (volume := head_volume(file)) is not None:
            file = _from_volume(file, volume, size)
        elif file.mesh is not None:
            file = replace(file, mesh=_checked(file.mesh, file.paths[0], size))
        else:
            file = _from_surfaces(file, size)
    assert file.mesh is not None
    tags = np.unique(file.mesh.tags).tolist()
    names = {tag: file.mesh.names.get(tag, f"tissue {tag}") for tag in tags}
    origin = (
        file.origin if file.origin.kind == "template" else replace(file.origin, kind=tissues.detail(names))
    )
    return replace(file, mesh=replace(file.mesh, names=names), origin=origin)


def head_volume(file: HeadFile) -> LabelVolume | None:
    """Return the voxels of a label volume, of mni152, or of a FreeSurfer subject with a segmented brain."""
    if file.paths == (MNI152,):
        return mni152_volume()
    if (folder := freesurfer_folder(file.paths)) is None or not folder.has_brain:
        return file.volume
    aseg = None if folder.aseg is None else read_numbers(folder.aseg)
    cortex = [(read_cortex(white), read_cortex(pial)) for white, pial in folder.cortex]
    log.info(
        f"The brain is made from {', '.join(path.name for path in folder.files()[len(folder.layers) :])}."
    )
    layers = file.surfaces if len(folder.layers) > 1 else sorted(file.surfaces, key=lambda s: abs(s.volume()))
    return subject_volume(layers, aseg, cortex)


def _from_volume(file: HeadFile, volume: LabelVolume, size: float | None) -> HeadFile:
    from eegmeg_fenicsx.head.meshing.lattice import mesh_labels  # surfaces are meshed without Numba

    # Conductivities from a BEM file are those of its shells, which this mesh has not.
    return replace(file, mesh=mesh_labels(volume, size), volume=None, surfaces=(), conductivity={})


def _checked(mesh: TetMesh, name: str, size: float | None) -> TetMesh:
    if size is not None:
        warn(f"{name} is a volume mesh already, so it keeps its own cell size.")
    work = f"Checking the {len(mesh.cells):,} cells of {name}"
    require_memory(MPI.COMM_SELF, _BYTES_PER_CELL * len(mesh.cells), work, "Use a coarser mesh.")
    mesh = mesh_checks.mended(mesh, name)
    mesh = replace(mesh, names=mesh.names or tissues.simnibs_names(mesh))
    if cavities := [tag for tag, tissue in mesh.names.items() if tissues.kind(tissue) == tissues.AIR]:
        log.info(f"The cells of {name} with the tags {cavities} are air, and are left out.")
        kept = ~np.isin(mesh.tags, cavities)
        tensors = None if mesh.tensors is None else mesh.tensors[kept]
        mesh = replace(mesh, cells=mesh.cells[kept], tags=mesh.tags[kept], tensors=tensors)
        mesh = mesh_checks.mended(mesh, name)
    if {"electrode", "gel"} & set(mesh.names.values()):
        warn(
            f"{name} has stimulation electrodes and gel, which conduct and so change the EEG. If they were "
            "not worn in the recording, give the mesh of the m2m folder."
        )
    return mesh


def _from_surfaces(file: HeadFile, size: float | None) -> HeadFile:
    """Mesh the surfaces as nested layers if they are, and else through voxels if they may overlap."""
    named = file.surface_tissues or named_in_surfaces(file.surfaces)
    may_overlap = compartments.are_compartments(file.surfaces, named)
    surfaces = None
    if not may_overlap or compartments.may_be_nested(file.surfaces):
        try:
            surfaces = untangled(file.surfaces)
        except ValueError as error:
            if not may_overlap:
                raise
            warn(f"{str(error).split('. ')[0]}, so the surfaces are filled with voxels instead.")
    if surfaces is None:
        return _from_volume(file, compartments.compartment_volume(file.surfaces, named), size)
    by_name = dict(zip((surface.name for surface in file.surfaces), named, strict=True))
    own = [by_name[surface.name] for surface in surfaces]
    names = _layer_names(surfaces, own, told=bool(file.surface_tissues))
    log.info(f"Surfaces, from the inside: {', '.join(surface.name for surface in surfaces)}.")
    return replace(file, mesh=replace(mesh_surfaces(surfaces, size), names=names), surfaces=tuple(surfaces))


def _layer_names(surfaces: list[Surface], own: list[str | None], told: bool) -> dict[int, str]:
    """Name the layers as the user told, else by their number. Warn where their files' names disagree."""
    names = tissues.layer_names(surfaces)
    if told or not names:
        return {tag: name for tag, name in enumerate(own, 1) if name}
    remedy = "Give the inner skull, outer skull and scalp, or name each file's tissue with --labels."
    for tag, (surface, tissue) in enumerate(zip(surfaces, own, strict=True), 1):
        if tissue in ("white", "skull", "scalp") and names.get(tag, tissue) != tissue:
            warn(f"{surface.name} is taken as the {names[tag]}, despite its name. {remedy}")
            return names
    if len(surfaces) == 1 and surfaces[0].volume() > _LARGEST_BRAIN:
        warn(f"{surfaces[0].name} is taken as the brain, but is as large as a scalp. {remedy}")
    return names
