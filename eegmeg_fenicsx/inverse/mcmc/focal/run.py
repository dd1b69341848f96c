"""Run the default model's chains on all ranks and cores, and gather their draws."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from eegmeg_fenicsx.core.memory import require_memory
from eegmeg_fenicsx.core.parallel import collectively, from_root
from eegmeg_fenicsx.inverse.mcmc.focal.saving import SavedChain
from eegmeg_fenicsx.inverse.mcmc.focal.start import Start, greedy_start, offer_more
from eegmeg_fenicsx.inverse.mcmc.focal.state import MOVES, History, empty_history
from eegmeg_fenicsx.inverse.mcmc.focal.sweep import advance
from eegmeg_fenicsx.inverse.mcmc.schedule import run_chains
from eegmeg_fenicsx.inverse.model.build import Model


@dataclass(frozen=True, eq=False)
class Draws:
    """What all chains kept. The history's arrays have the chains as a further first axis."""

    history: History
    acceptance: dict[str, float]


class Run:
    """One chain, from its start to its last draw."""

    def __init__(self, model: Model, start: Start, warmup: int, draws: int, rng: np.random.Generator) -> None:
        self.tables, self.rng, self.warmup = model.tables, rng, warmup
        self.state, self.history = start.state(model.tables), empty_history(model.tables, draws)
        self.sweeps, self.length = 0, warmup + draws
        advance(self.tables, self.state, self.history, 0, 0, self.rng)  # loads the kernel

    def advance(self, sweeps: int) -> None:
        first, last = self.sweeps - self.warmup, min(self.sweeps + sweeps, self.length) - self.warmup
        if self.sweeps and last <= 0 and self.sweeps // sweeps in (1, 3):
            offer_more(self.tables, self.state)
        advance(self.tables, self.state, self.history, first, last, self.rng)
        self.sweeps = last + self.warmup


def run_model(
    model: Model,
    *,
    chains: int,
    warmup: int,
    draws: int,
    seed: int,
    checkpoint: Path | None = None,
    meanwhile: Callable[[], None] = lambda: None,
) -> Draws:
    """Give whole chains to the ranks, so that a seed gives the same draws on any number. Collective.

    `meanwhile` may start work in Python, since from then on the chains hardly need the interpreter.
    """
    comm = model.given.lead.comm
    options: dict[str, Any] = {"draws": draws, "warmup": warmup, "seed": seed}
    # Every rank gathers all chains' draws, beside its own.
    size = (1 + comm.size) * chains * draws * sum(each.nbytes for each in empty_history(model.tables, 1)[:5])
    require_memory(comm, size, f"Keeping {draws:,} draws of {chains} chains", "Use fewer draws.")
    with threadpool_limits(1):  # the products are small
        start = from_root(comm, lambda: greedy_start(model.tables))
        with collectively(comm, idle=True):
            numbers = range(comm.rank, chains, comm.size)
            runs = {k: Run(model, start, warmup, draws, np.random.default_rng([seed, k])) for k in numbers}
            files = [SavedChain(checkpoint, k, runs[k], options) for k in runs] if checkpoint else []
            meanwhile()
            run_chains(list(runs.values()), files)
    kept = {k: (tuple(run.history), run.state.tally) for k, run in runs.items()}
    everything = {k: value for part in comm.allgather(kept) for k, value in part.items()}
    histories, tallies = zip(*(everything[k] for k in range(chains)), strict=True)
    used = max(1, max(int((history[0] >= 0).sum(axis=1).max()) for history in histories))
    stacked = [
        np.array([each[:, :used] if number < 5 else each for each in arrays])
        for number, arrays in enumerate(zip(*histories, strict=True))
    ]
    rates = {
        move: float(yes / tried)
        for move, (tried, yes) in zip(MOVES, np.sum(tallies, axis=0), strict=True)
        if tried
    }
    return Draws(History(*stacked), rates)
