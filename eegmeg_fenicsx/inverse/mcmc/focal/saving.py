"""Save a chain of the default model, and resume it to the same result."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.inverse.mcmc.checkpoint import read_checkpoint, write_checkpoint

if TYPE_CHECKING:
    from eegmeg_fenicsx.inverse.mcmc.focal.run import Run


class SavedChain:
    """One chain's file. The options and a fingerprint of the model identify the run."""

    def __init__(self, folder: Path, number: int, run: "Run", options: dict[str, Any]) -> None:
        self._path, self._run, self._options = folder / f"sources-{number}.npz", run, options | {"version": 2}
        tables = run.tables
        # Norms, since the directions' signs depend on the number of ranks.
        parts = (tables.data**2, tables.fields[::7].astype(float) ** 2, tables.variances, tables.chances)
        rng = np.random.default_rng(0)
        self._fingerprint = np.array([np.vdot(part, rng.random(part.shape)) for part in parts])
        if not number and not self._path.exists() and (folder / "chain-0.npz").exists():
            warn(f"The chains in {folder} are of another prior. They are kept, and sampling starts afresh.")

    def _arrays(self) -> dict[str, np.ndarray]:
        state, history = self._run.state._asdict(), self._run.history._asdict()
        return state | {f"kept_{name}": values for name, values in history.items()}

    def save(self) -> None:
        run = self._run
        state = {"options": self._options, "sweeps": run.sweeps, "rng": run.rng.bit_generator.state}
        extras = {"state": np.array(json.dumps(state)), "fingerprint": self._fingerprint}
        write_checkpoint(self._path, self._arrays() | extras)

    def resume(self) -> None:
        read_checkpoint(self._path, self._restore)

    def _restore(self, content: Any) -> bool:
        state = json.loads(str(content["state"]))
        if state["options"] != self._options or not np.allclose(
            content["fingerprint"], self._fingerprint, 1e-6, 0
        ):
            return False
        for name, values in self._arrays().items():
            values[...] = content[name]
        self._run.sweeps, self._run.rng.bit_generator.state = state["sweeps"], state["rng"]
        return True
