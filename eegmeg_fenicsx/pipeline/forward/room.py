"""Refuse a grid whose lead field cannot fit, before the head is meshed. Nothing here communicates."""

from contextlib import suppress

import numpy as np

from eegmeg_fenicsx.core.backend import MPI
from eegmeg_fenicsx.core.memory import BYTES_PER_DIPOLE, require_memory
from eegmeg_fenicsx.head.tissues import find_tags
from eegmeg_fenicsx.io.heads.head_file import HeadFile
from eegmeg_fenicsx.pipeline.forward.options import ForwardOptions

_TRIED = 2.0  # times as many points of a template's grid are tried as lie in its grey matter
_CERTAIN_SHARE = 0.8  # of the tissue, since its mesh may come out smaller
_TEMPLATE_GREY = 8e-4  # m³
_GREY_SHARE = 1 / 3  # of the innermost surface, since a FreeSurfer subject has sources only there


def require_room_for_grid(file: HeadFile, sensors: int, options: ForwardOptions, ranks: int) -> None:
    if options.grid is None or not options.grid > 0 or options.margin:
        return
    dipoles = _CERTAIN_SHARE * _source_volume(file, options.source_tissue) / options.grid**3
    tried = _TRIED if file.origin.kind == "template" and not options.source_tissue else 1.0
    size = dipoles * max(tried * BYTES_PER_DIPOLE, 24 * sensors) / ranks
    work = f"A grid of {1e3 * options.grid:g} mm" + ", on each rank," * (ranks > 1)
    require_memory(MPI.COMM_SELF, size, work, "Use a coarser grid.")


def _source_volume(file: HeadFile, tissues: tuple[str, ...]) -> float:
    """Return m³ at the least, or zero where only the mesh can tell."""
    if file.volume is not None:
        with suppress(ValueError):  # a tissue that is missing is reported with the mesh
            tags = find_tags(tissues or ["grey"], file.volume.names)
            return sum(np.count_nonzero(file.volume.labels == tag) for tag in tags) * file.volume.voxel_volume
    if tissues or file.surface_tissues or len(file.surfaces) > 3:
        return 0.0
    if file.origin.kind == "template":
        return _TEMPLATE_GREY
    return _GREY_SHARE * min((abs(surface.volume()) for surface in file.surfaces), default=0.0)
