"""Five tissues from a FreeSurfer subject's aseg, cortical surfaces and BEM surfaces."""

from collections.abc import Sequence

import numpy as np

from eegmeg_fenicsx.core.arrays import Ints
from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.head.geometry import LabelVolume, Surface
from eegmeg_fenicsx.head.meshing.surface_checks import closed
from eegmeg_fenicsx.head.volumes.shells import CSF, GREY, USUAL_SKULL, WHITE, layered_head
from eegmeg_fenicsx.head.volumes.voxelize import Grid

# The numbers of FreeSurferColorLUT.txt. Those of the cortex's parcels follow in thousands.
_CORTEX = [3, 42, *range(1000, 3000), *range(11100, 12200)]
_CEREBRAL_WHITE = [2, 41, 77, 78, 79, *range(251, 256), *range(3000, 5003)]
# The cerebellum's cortex, the thalamus, basal ganglia, hippocampus, amygdala and ventral diencephalon.
_OTHER_GREY = [*range(8, 14), 17, 18, 26, 27, 28, *range(47, 55), 58, 59, 60, 80, 81, 82]
_VERMIS = [172]  # from Infant FreeSurfer, which also splits the brain stem into 173 to 175
# The cerebellum's white matter, the brain stem and the optic chiasm.
_OTHER_WHITE = [7, 46, 16, 85, 173, 174, 175, 178]
# Nothing, the ventricles, CSF, vessels and the choroid plexus; and SAMSEG's skull, soft tissue and eyes.
_NO_BRAIN = [0, 4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72, 165, 257, 258, 259]
_MILLIMETRE = np.diag([1e-3, 1e-3, 1e-3, 1])


def subject_volume(
    layers: Sequence[Surface], aseg: LabelVolume | None, cortex: Sequence[tuple[Surface, Surface]]
) -> LabelVolume:
    """Join a subject's parts, all in surface RAS.

    Args:
        layers: The inner skull alone, with the scalp, or with the outer skull and the scalp.
        aseg: FreeSurfer's numbers of the brain's structures.
        cortex: Each hemisphere's white and pial surface. They replace the cortex of `aseg`.
    """
    points = np.vstack([surface.points for surface in layers])
    grid = Grid.around(points, _MILLIMETRE if aseg is None else aseg.affine)
    numbers = np.zeros(grid.shape, np.int32) if aseg is None else grid.taken(aseg.labels, aseg.affine)
    if aseg is None:
        warn("Without mri/aseg.mgz, the cerebellum is taken as CSF, and the ventricles as white matter.")
    elif not np.isin(_CEREBRAL_WHITE[:2], aseg.labels).all():
        raise ValueError("its aseg lacks the white matter, 2 and 41. Let FreeSurfer's recon-all finish.")
    _warn_of_strangers(grid, numbers)
    brain = _tissues(numbers)
    if cortex:
        cerebrum = np.isin(numbers, [0, *_CORTEX, *_CEREBRAL_WHITE])
        brain[cerebrum & (brain == GREY)] = CSF
        for tissue, side in ((GREY, 1), (WHITE, 0)):
            for surfaces in cortex:
                brain[cerebrum & grid.inside(closed(surfaces[side]))] = tissue
    inner, *outer = map(closed, layers)
    if len(outer) == 1:
        warn(f"bem/ has no outer skull, so the skull is taken to be {1e3 * USUAL_SKULL:g} mm thick.")
    return layered_head(
        grid, brain, inner, outer[-2] if len(outer) > 1 else None, outer[-1] if outer else None
    )


def brain_of(aseg: LabelVolume) -> LabelVolume:
    """Return the grey and white matter of FreeSurfer's numbers, at half their resolution."""
    return LabelVolume(_tissues(aseg.labels[::2, ::2, ::2]), aseg.affine @ np.diag([2, 2, 2, 1]))


def _warn_of_strangers(grid: Grid, numbers: Ints) -> None:
    known = _CORTEX + _OTHER_GREY + _VERMIS + _CEREBRAL_WHITE + _OTHER_WHITE + _NO_BRAIN
    if (unknown := ~np.isin(numbers, known)).any():
        listed = ", ".join(map(str, np.unique(numbers[unknown])[:12]))
        warn(
            f"The aseg has numbers of no known tissue: {listed}. Their {grid.millilitres(unknown):.2g} mL "
            "are taken as CSF. If they are brain, give them the numbers of FreeSurferColorLUT.txt."
        )


def _tissues(numbers: Ints) -> Ints:
    """Return GREY or WHITE for the brain. The ventricles, their plexus and the vessels count as CSF."""
    brain = np.full(numbers.shape, CSF, np.uint8)
    brain[np.isin(numbers, _CORTEX + _OTHER_GREY + _VERMIS)] = GREY
    brain[np.isin(numbers, _CEREBRAL_WHITE + _OTHER_WHITE)] = WHITE
    return brain
