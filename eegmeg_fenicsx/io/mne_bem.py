"""MNE's BEM files."""

from pathlib import Path

import mne

from eegmeg_fenicsx.io.head_file import HeadFile, checked_surface

_SURFACE_NAMES = {1: "inner skull", 2: "CSF surface", 3: "outer skull", 4: "scalp"}


def read_bem(path: Path) -> HeadFile:
    layers = mne.read_bem_surfaces(path, verbose="error")
    surfaces = [
        checked_surface(
            layer["rr"], layer["tris"], f"the {_SURFACE_NAMES.get(layer['id'], 'surface')} of {path}"
        )
        for layer in layers
    ]
    inside_first = sorted(range(len(layers)), key=lambda index: abs(surfaces[index].volume()))
    # The file holds single precision, and MNE reads a missing value as 1.
    values = [float(f"{layers[index]['sigma']:.6g}") for index in inside_first]
    known = min(values) > 0 and set(values) != {1.0}
    return HeadFile(
        surfaces=tuple(surfaces), axes="RAS", conductivity=dict(enumerate(values, 1)) if known else {}
    )
