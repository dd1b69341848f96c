"""Meshes kept on disk under a digest of their inputs. Nothing here communicates."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eegmeg_fenicsx.core.cache import cached_arrays
from eegmeg_fenicsx.head.geometry import TetMesh

# Raise this when the same inputs would give another mesh.
_RECIPE = 3


def cached_mesh(inputs: list[ArrayLike], build: Callable[[], TetMesh]) -> TetMesh:
    """Return the stored mesh for these inputs, or build and store it. A broken cache only costs time."""
    digest = hashlib.sha256(str(_RECIPE).encode())
    for array in map(np.asarray, inputs):
        digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())

    def arrays() -> dict[str, Any]:
        mesh = build()
        return {"points": mesh.points, "cells": mesh.cells, "tags": mesh.tags}

    stored = cached_arrays(f"mesh-{digest.hexdigest()[:32]}", arrays)
    return TetMesh(stored["points"], stored["cells"], stored["tags"])
