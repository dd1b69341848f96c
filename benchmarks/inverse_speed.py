"""The CPU time of the default posterior and how it grows, and that of own priors against BLAS.

OMP_NUM_THREADS=1 python benchmarks/inverse_speed.py [default | growth | sweeps | iteration]
"""

import resource
import sys
import time
import warnings
from itertools import product

import numpy as np
from scipy.linalg.blas import dsyrk

import eegmeg_fenicsx as em

PRIORS = {"inverse gamma": em.GeneralizedGamma(-1, 1.55, 1e-21), "gamma": em.GeneralizedGamma(1, 1.55, 1e-21)}


def make_problem(sensors, columns, times=1, comm=None):
    """Three of many dipoles of fixed orientation in a conductor, under a cap, with 5% noise."""
    rng = np.random.default_rng(0)
    positions, directions = rng.uniform(-0.04, 0.04, (columns, 3)), rng.standard_normal((columns, 3))
    cap = rng.standard_normal((sensors, 3))
    cap *= 0.09 / np.linalg.norm(cap, axis=1, keepdims=True)

    def gain(part):
        rows = np.empty((sensors, len(positions[part])))
        for row, offsets in zip(rows, (sensor - positions[part] for sensor in cap), strict=True):
            row[:] = np.einsum("ij,ij->i", offsets, directions[part]) / np.linalg.norm(offsets, axis=1) ** 3
        return rows

    layout = em.LeadField.from_numpy(np.zeros((1, columns)), positions, comm=comm)
    signal = gain(slice(3)) @ rng.uniform(5e-9, 1e-8, (3, times))
    noise = 0.05 * np.abs(signal).max()
    lead = em.LeadField(gain(layout.owned), positions, 1, layout.comm)
    return lead, signal + noise * rng.standard_normal(signal.shape), noise


def make_response(sensors=64, locations=4000, times=30, sources=2):
    """The arguments of `sample`, for free dipoles on a grid in a conductor. A few make a wave each."""
    rng, step = np.random.default_rng(0), 0.07 * (4 / 3 * np.pi / locations) ** (1 / 3)
    reach = int(0.07 / step)
    grid = step * (np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach)
    positions, cap = grid[np.linalg.norm(grid, axis=1) < 0.07], rng.standard_normal((sensors, 3))
    cap *= 0.09 / np.linalg.norm(cap, axis=1, keepdims=True)

    def gain(places):
        offsets = cap[:, None] - places
        return (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).reshape(sensors, -1) / 4

    places = np.array([[0.05, 0, 0.02], [-0.03, 0.03, 0.03], [0, -0.05, 0.02], [0, 0.04, -0.03]])[:sources]
    waves = np.exp(-(((np.linspace(0, 1, times) - np.linspace(0.3, 0.7, sources)[:, None]) / 0.2) ** 2))
    signal = gain(places) @ (1e-8 * rng.standard_normal((sources, 3, 1)) * waves[:, None]).reshape(-1, times)
    noise = 0.05 * np.abs(signal).max()
    data, baseline = noise * rng.standard_normal((2, sensors, times))
    lead = em.LeadField.from_numpy(gain(positions), positions, kinds=["eeg"] * sensors)
    return {"lead": lead, "data": signal + data, "noise": noise, "baseline": baseline, "uncertainty": "auto"}


def seconds(work, *arguments, repeats=1, **options):
    best = np.inf
    for _ in range(repeats):
        start = time.process_time()
        work(*arguments, **options)
        best = min(best, time.process_time() - start)
    return best


def syrk_seconds(gain, repeats):
    """The mean time of the faster of BLAS's two layouts, as the other side is a mean too."""
    layouts = ((gain.T, 1), (np.asfortranarray(gain), 0))
    return min(np.mean([seconds(dsyrk, 1.0, a, trans=t) for _ in range(repeats)]) for a, t in layouts)


def ias_iteration():
    lead, data, noise = problem = make_problem(360, 100_000)
    gain, prior = lead.local, PRIORS["inverse gamma"]
    expected = 1e-21 * gain.T @ np.linalg.solve(1e-21 * gain @ gain.T + noise**2 * np.eye(360), data)
    found = em.ias(*problem, prior, iterations=1).alpha.array
    np.testing.assert_allclose(found, expected.ravel(), atol=1e-8 * np.abs(expected).max())
    short, long = (seconds(em.ias, *problem, prior, iterations=n, tolerance=0, repeats=2) for n in (1, 7))
    step, syrk = (long - short) / 6, syrk_seconds(gain, 3)
    times = f"{1e3 * step:.0f} ms, syrk {1e3 * syrk:.0f} ms"
    print(f"IAS iteration, 360 × 100,000: {times}, ratio {step / syrk:.2f}")


def sweeps():
    lead, data, noise = make_problem(62, 12_000)
    free = em.LeadField.from_numpy(lead.local, lead.positions[:4000])
    em.sample(lead, data, noise, PRIORS["gamma"], draws=10, warmup=0)  # kernels
    cases = (("12,000", lead, "collapsed"), ("12,000", lead, "gibbs"), ("4,000 × 3", free, "collapsed"))
    for (columns, gain, method), (name, prior) in product(cases, PRIORS.items()):
        options, rounds = {"chains": 1, "warmup": 0, "method": method}, []
        for seed in range(9):  # the two sides alternate, since the speed of a shared machine drifts
            before = syrk_seconds(gain.local, 30)
            short, long = (
                seconds(em.sample, gain, data, noise, prior, draws=n, seed=seed, **options) for n in (50, 350)
            )
            rounds.append([(long - short) / 300, (before + syrk_seconds(gain.local, 30)) / 2])
        sweep, syrk = 1e3 * np.array(rounds).T
        low, ratio, high = np.percentile(sweep / syrk, [0, 50, 100])
        times = f"{np.median(sweep):.2f} ms, syrk {np.median(syrk):.2f} ms"
        print(f"Sweep, 62 × {columns}, {name}, {method}: {times}, ratio {ratio:.2f} ({low:.2f}–{high:.2f})")


def default():
    for sensors, sources in product((64, 360), (1, 4)):
        response = make_response(sensors, sources=sources)
        times = f"ias {seconds(em.ias, **response):.1f} s, sample {seconds(em.sample, **response):.1f} s"
        print(f"{sensors} sensors, 4,000 locations, 30 samples, {sources} sources: {times}", flush=True)


def growth():
    def costs(draws=1000, **sizes):
        response = make_response(**sizes)
        return np.array([seconds(em.ias, **response), seconds(em.sample, **response, draws=draws)])

    base, worst = costs(), 0
    print(f"{'Cost of ten times the':24}{'ias':>8}{'sample':>8}")
    for name, larger in (("locations", 40_000), ("times", 300), ("draws", 10_000)):
        ratios = costs(**{name: larger}) / base
        print(f"{name:24}" + "".join(f"{ratio:8.1f}" for ratio in ratios), flush=True)
        worst = max(worst, *ratios)
    if worst > 12:
        sys.exit("Ten times the work costs more than twelve times as much.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", em.SamplingWarning)
    em.sample(**make_response(20, 100), draws=10)  # imports and kernels
    parts = {"default": default, "growth": growth, "sweeps": sweeps, "iteration": ias_iteration}
    for name in sys.argv[1:] or parts:
        parts[name]()
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MiB")
