"""Save a chain's run, and resume it to the same result."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.core.parallel import collectively, on_root
from eegmeg_fenicsx.inverse.mcmc.recorder import Recorder


class Checkpoint:
    """One chain's file. Collective on the ranks that share the chain.

    `options` and `fingerprint` identify the run. The fingerprint is compared up to rounding, which
    differs with the number of ranks.
    """

    def __init__(self, path: Path, run: Recorder, options: dict[str, Any]) -> None:
        self._path, self._run, self._comm = path, run, run.chain.gain.comm
        self._options = options | {"version": 1, "ranks_per_chain": self._comm.size}
        self._fingerprint = _fingerprint(run)

    def save(self) -> None:
        run, chain = self._run, self._run.chain
        local = run.sums | {"ratio": chain.ratio}
        parts = self._comm.gather((local, chain.local_rng.bit_generator.state))

        def write() -> None:
            state = {"options": self._options, "sweeps": run.sweeps, "rng": chain.rng.bit_generator.state}
            content = {f"local_{name}": np.concatenate([part[0][name] for part in parts]) for name in local}
            content |= run.history | {"visits": chain.candidates.visits, "rates": chain.candidates.rates}
            content["state"] = np.array(json.dumps(state | {"local_rngs": [part[1] for part in parts]}))
            content |= {"fingerprint": self._fingerprint, "tally": chain.tally}
            write_checkpoint(self._path, content)

        on_root(self._comm, write)

    def resume(self) -> None:
        """Load the file, if there is one."""
        with collectively(self._comm):
            read_checkpoint(self._path, self._restore)

    def _restore(self, content: Any) -> bool:
        run, chain, state = self._run, self._run.chain, json.loads(str(content["state"]))
        if state["options"] != self._options:
            return False
        if not np.allclose(content["fingerprint"], self._fingerprint, rtol=1e-7, atol=0):
            return False
        run.sweeps = state["sweeps"]
        run.sums = {name: content[f"local_{name}"][chain.gain.owned].copy() for name in run.sums}
        run.history = {name: content[name] for name in run.history}
        chain.ratio[:] = content["local_ratio"][chain.gain.owned]
        chain.tally[:] = content.get("tally", 0)  # the first release kept none
        chain.candidates.visits = content["visits"]
        chain.candidates.set_rates(content["rates"])
        chain.rng.bit_generator.state = state["rng"]
        chain.local_rng.bit_generator.state = state["local_rngs"][self._comm.rank]
        return True


def write_checkpoint(path: Path, content: dict[str, np.ndarray]) -> None:
    """Replace the file at once, so that a job that is killed leaves the one before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_checkpoint(path: Path, restore: Callable[[Any], bool]) -> None:
    """Give the file's content, if there is one, to `restore`, which says whether it is this run's."""
    if not path.exists():
        return
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as content:
            matches = restore(content)
    except (BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The checkpoint {path} is damaged ({error}). Delete it.") from None
    if not matches:
        raise ValueError(
            f"The checkpoint {path} belongs to a run with other data, options or ranks for "
            "each chain. Repeat that call, or choose another folder."
        )


def _fingerprint(run: Recorder) -> Floats:
    """Return random projections of the lead field, the data and the prior."""
    target, gain = run.chain.target, run.chain.gain
    rng = np.random.default_rng(0)
    weights = rng.random((gain.count, gain.components, 1))
    parts = (gain.forward(weights[gain.owned]), target.problem.series, target.theta0, target.tree.data)
    projections = [np.vdot(part, rng.random(part.shape)) for part in parts]
    return np.r_[projections, target.law.quantile([0.1, 0.5, 0.9, 0.999])]
