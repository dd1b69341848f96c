"""Fill nested surfaces with tetrahedra, by Gmsh. Nothing here communicates."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from subprocess import PIPE

import numpy as np

from eegmeg_fenicsx.core.waiting import use_the_wait
from eegmeg_fenicsx.head.geometry import Surface, TetMesh
from eegmeg_fenicsx.head.meshing.mesh_checks import cell_shapes
from eegmeg_fenicsx.head.meshing.remeshing import snapped

_GMSH = Path(__file__).with_name("gmsh_process.py")
_DELAUNAY, _HXT = 1, 10
_FLAT = 1e-5


def tetrahedralize(surfaces: Sequence[Surface], size: float) -> TetMesh:
    """Mesh clean surfaces, innermost first, keeping their triangles. Tags count from 1 on the inside."""
    # HXT is several times faster, but now and then leaves four coplanar surface points as a cell.
    for algorithm in (_HXT, _DELAUNAY):
        mesh = _generate(surfaces, size, algorithm)
        quality = cell_shapes(mesh)[1]
        if quality.min() > _FLAT:
            return mesh
    where = (1e3 * mesh.points[mesh.cells[quality.argmin()]].mean(axis=0)).round(1).tolist()
    raise ValueError(f"Gmsh left a flat cell near {where} mm, where surfaces may touch. Try a smaller size.")


def _generate(surfaces: Sequence[Surface], size: float, algorithm: int) -> TetMesh:
    options = {
        "General.Terminal": 0,
        "General.NumThreads": 1,  # threads would give another mesh each time
        "Mesh.Algorithm3D": algorithm,
        "Mesh.OptimizeThreshold": 0.15,  # above this, HXT spends seconds on cells that it cannot mend
        "Mesh.MeshSizeMax": size,
    }
    names = ", ".join(surface.name for surface in surfaces)
    job = pickle.dumps(([(snapped(surface.points), surface.triangles) for surface in surfaces], options))
    run = _run(job)
    if run.returncode:
        cause = (run.stderr.decode(errors="replace").strip().splitlines() or [f"status {run.returncode}"])[-1]
        raise RuntimeError(f"Gmsh stopped on {names}: {cause}. Check its installation, or try another size.")
    answer = pickle.loads(run.stdout)
    if isinstance(answer, str):
        raise ValueError(f"Gmsh could not mesh {names}: {answer}. Try a smaller size.")
    numbers, coordinates, layers = answer
    if not all(len(layer) for layer in layers):
        raise ValueError(f"Gmsh left a layer between {names} empty. Try a smaller size.")
    index = np.zeros(int(numbers.max()) + 1, dtype=np.int32)
    index[numbers] = np.arange(len(numbers))
    tags = np.repeat(np.arange(1, len(layers) + 1, dtype=np.int32), [len(layer) // 4 for layer in layers])
    return TetMesh(coordinates.reshape(-1, 3), index[np.concatenate(layers)].reshape(-1, 4), tags)


def _run(job: bytes) -> subprocess.CompletedProcess[bytes]:
    # Gmsh reads from a file, since a pipe would need feeding while this process is busy.
    command = [sys.executable, "-P", str(_GMSH)]
    with tempfile.TemporaryFile() as stored:
        stored.write(job)
        stored.seek(0)
        with subprocess.Popen(command, stdin=stored, stdout=PIPE, stderr=PIPE, env=_environment()) as gmsh:
            try:
                use_the_wait()
                answer, said = gmsh.communicate()
            finally:
                gmsh.kill()
    return subprocess.CompletedProcess(command, gmsh.returncode, answer, said)


def _environment() -> dict[str, str]:
    """Let the process find the packages that this one finds, and start no threads."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
