"""The sources that a user asks for, in a head and as MNE's source spaces."""

from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from eegmeg_fenicsx.anatomy.frames import SCANNER_RAS, SURFACE_RAS, UNKNOWN
from eegmeg_fenicsx.anatomy.sheet import thinned
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.forward.sources.dipoles import DipoleSources
from eegmeg_fenicsx.forward.sources.raviart_thomas import RaviartThomasSources
from eegmeg_fenicsx.head.locate import OUTSIDE, locate
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.tissues import detail, layer_tags
from eegmeg_fenicsx.io.heads.cortex_surfaces import cortex_spaces, folder_with_cortex
from eegmeg_fenicsx.io.reading import concerning
from eegmeg_fenicsx.io.results import source_spaces
from eegmeg_fenicsx.pipeline.forward.options import AUTO, DEFAULT_CORTEX, DEFAULT_GRID, ForwardOptions
from eegmeg_fenicsx.pipeline.forward.placement import Placement

_SKULL_MARGIN = 0.005
_STRAYS = 0.02  # of the sources; so many more outside their tissue tell nothing

type Sources = DipoleSources | RaviartThomasSources


def make_sources(
    head: HeadModel, spaces: mne.SourceSpaces | None, placement: Placement, options: ForwardOptions
) -> tuple[Sources, mne.SourceSpaces]:
    """Return the sources of `spaces`, or else of `options`, and their source spaces in the mesh's frame."""
    sources: Sources
    if spaces is None and options.cortex is not None and (folder := folder_with_cortex(head.origin)):
        spaces = from_root(head.comm, partial(_on_surfaces, folder, options.cortex))
    if spaces is None:
        sources = _chosen(head, options)
        spaces = source_spaces.spaces_for(sources.positions, sources.orientations, head.origin.subject)
    else:
        with concerning(options.sources or "src"):
            spaces = source_spaces.moved(
                spaces, _to_mesh(spaces, head, placement, options.sources or "src"), FIFF.FIFFV_COORD_MRI
            )
            points, normals = source_spaces.used(spaces, "rr"), source_spaces.cortical_normals(spaces)
            sources = DipoleSources(head, points, normals=normals, tolerance=options.tolerance)
        sources.area_per_point = options.cortex and options.cortex**2
    kind = "dipoles" if sources.components == 3 else "Raviart–Thomas functions"
    if options.sources == AUTO and sources.orientations is not None:
        kind += f", {sources.orientations.any(axis=1).sum():,} of them in the cortex with its normals"
    log.info(f"Sources: {len(sources.positions):,} {kind}.")
    return sources, spaces


def _on_surfaces(folder: Path, spacing: float) -> mne.SourceSpaces:
    """Put the sources at vertices of a subject's own cortex, so that MNE can draw and morph estimates."""
    if not 0 < spacing < np.inf:
        raise ValueError(f"The spacing must be positive, not {spacing}.")
    spaces = cortex_spaces(folder)
    for space in spaces:
        every = space["vertno"]
        picked = every[thinned(space["rr"][every], space["nn"][every], spacing)]
        space.update(vertno=picked, nuse=len(picked), inuse=np.bincount(picked, minlength=space["np"]))
    return spaces


def _chosen(head: HeadModel, options: ForwardOptions) -> Sources:
    if options.cortex is not None:
        return DipoleSources.cortex(head, options.cortex)
    if options.sources == AUTO and options.margin is None and _has_own_cortex(head):
        return DipoleSources.cortex(head, DEFAULT_CORTEX, deep=True)
    if (grid := DEFAULT_GRID if options.sources == AUTO else options.grid) is None:
        return RaviartThomasSources(head)
    # With three tissues or fewer the sources' own borders on the skull, where no cortex is.
    margin = _SKULL_MARGIN * (len(head.tags) <= 3) if options.margin is None else options.margin
    sources = DipoleSources.grid(head, grid, margin=margin)
    if len(sources.positions) == 1:
        raise ValueError(f"A grid of {1e3 * grid:g} mm has only one point in the head. Use a finer one.")
    return sources


def _has_own_cortex(head: HeadModel) -> bool:
    """A template's folds are not the person's, so their normals would mislead."""
    holds_sources = bool(set(layer_tags(head.names, "grey")) & set(head.source_tags))
    return detail(head.names) == "tissues" and head.origin.kind != "template" and holds_sources


def _to_mesh(spaces: mne.SourceSpaces, head: HeadModel, placement: Placement, label: str) -> Floats:
    """Return the transform of MNE's source spaces, which are in the head frame or in the MRI's."""
    theirs, ours = (
        spaces[0].get("subject_his_id"),
        "fsaverage" if head.origin.kind == "template" else head.origin.subject,
    )
    # Folders get renamed, so only a mix of the average and a person is surely a mistake.
    if theirs and ours and theirs.startswith("fsaverage") != ours.startswith("fsaverage"):
        warn(f"{label} was made for {theirs}, but the head is that of {ours}. Give the head's own.")
    if spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD:
        return placement.head_to_mesh
    if (to_surface := head.frames.matrix(SURFACE_RAS)) is not None:
        return _likelier_reading(source_spaces.used(spaces, "rr"), head, np.linalg.inv(to_surface), label)
    if head.frames.own != UNKNOWN:
        warn(
            f"No transform is known from the frame of {label} (surface RAS) to the head's "
            f"({head.frames.own}). They are taken to be the same, which may be centimetres off. "
            "Give the head's MRI with --mri."
        )
    return np.eye(4)


def _likelier_reading(points: Floats, head: HeadModel, from_surface: Floats, label: str) -> Floats:
    """By the MRI's frame MNE means surface RAS, and SimNIBS scanner RAS. The source tissue tells which."""
    if (to_scanner := head.frames.matrix(SCANNER_RAS)) is None or not len(points):
        return from_surface
    readings = from_surface, np.linalg.inv(to_scanner)
    as_surface, as_scanner = (
        np.mean(locate(head, transformed(each, points), head.source_cells()) == OUTSIDE) for each in readings
    )
    if as_surface <= 1.5 * as_scanner + _STRAYS:
        return from_surface
    log.info(f"{label} fits the head in scanner RAS, as SimNIBS writes it, and not in surface RAS.")
    return readings[1]
