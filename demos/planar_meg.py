"""The half-space MEG experiment of Calvetti, Hakula, Pursiainen and Somersalo.

A dipole lies 3.5 cm deep, under 10 × 10 magnetometers. Both MAP estimates put it at the surface,
and so does the gamma's posterior mean. The inverse gamma's posterior mean finds its depth.

    python demos/planar_meg.py [--output DIR] [--paper]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import eegmeg_fenicsx as em

SIDE, DEPTHS = np.arange(-4.5, 5), np.arange(9) * 0.5  # cm
TRUTH = np.array([0.005, 0.005, -0.035])  # metres; the dipole is 1 A·m along x
PRIORS = {
    "gamma": em.GeneralizedGamma(r=1, beta=3, theta0=1e-7),
    "inverse gamma": em.GeneralizedGamma(r=-1, beta=3, theta0=1e-5),
}


def layers(heights: np.ndarray) -> np.ndarray:
    """The 10 × 10 points of each layer, in metres."""
    z, y, x = np.meshgrid(heights, SIDE, SIDE, indexing="ij")
    return np.c_[x.ravel(), y.ravel(), z.ravel()] / 100


def gain(positions: np.ndarray) -> np.ndarray:
    """The vertical field 2 cm above the surface, of dipoles along x and y, without volume currents."""
    offsets = layers(np.array([2.0]))[:, None] - np.atleast_2d(positions)
    fields = np.stack([offsets[..., 1], -offsets[..., 0]], axis=2)
    return (1e-7 * fields / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).reshape(100, -1)


def draw_layers(title: str, currents: np.ndarray, maps: dict[str, np.ndarray]) -> Figure:
    """One column for each depth: the current with its arrows, then each further map."""
    currents = currents.reshape(9, 10, 10, 2)
    rows = {"Current (A·m)": np.linalg.norm(currents, axis=3)} | maps
    figure = Figure((15, 1.7 * len(rows) + 0.9), layout="constrained")
    figure.suptitle(f"{title}. Red: the true dipole. Square: the region of interest.")
    grid = figure.subplots(len(rows), 9, sharex=True, sharey=True)
    for row, (label, values) in zip(grid, rows.items(), strict=True):
        for axes, layer in zip(row, values.reshape(9, 10, 10), strict=True):
            image = axes.pcolormesh(SIDE, SIDE, layer, vmin=0, vmax=values.max())
            axes.set_aspect("equal")
        figure.colorbar(image, ax=row, label=label, pad=0.01)
        row[0].set_ylabel("y (cm)")
    longest = np.abs(currents).max()
    for axes, bottom, layer, depth in zip(grid[0], grid[-1], currents, DEPTHS, strict=True):
        axes.quiver(
            SIDE,
            SIDE,
            *layer.transpose(2, 0, 1),
            color="white",
            pivot="middle",
            scale=9 * longest,
            minlength=0,
        )
        axes.set_title(f"{depth:g} cm deep")
        bottom.set_xlabel("x (cm)")
    grid[0, 0].add_patch(Rectangle((-3, -3), 6, 6, fill=False, color="white"))
    true_layer = grid[0, np.abs(DEPTHS + 100 * TRUTH[2]).argmin()]
    true_layer.arrow(
        100 * TRUTH[0] - 1.5, 100 * TRUTH[1], 2.2, 0, width=0.5, head_length=0.9, fill=False, color="red"
    )
    return figure


def draw_histories(posteriors: dict[str, em.Posterior], places: dict[str, int]) -> Figure:
    figure = Figure((12, 6), layout="constrained")
    figure.suptitle("Sample histories where the mean of θ is largest, chain after chain")
    for row, (name, posterior) in zip(figure.subplots(2, 2), posteriors.items(), strict=True):
        for axes, trace, label in zip(row, ("theta", "amplitude"), ("θ (A²·m²)", "‖q‖ (A·m)"), strict=True):
            axes.plot(posterior.traces[f"{trace}_{places[name]}"].ravel(), ".", markersize=1.5)
            axes.set(title=name, xlabel="draw", ylabel=label, yscale="log")
    return figure


def draw_samplers(posteriors: dict[str, em.Posterior]) -> Figure:
    figure = Figure((12, 6), layout="constrained")
    figure.suptitle("The strongest location's depth under the inverse gamma; one row for each chain")
    for column, (name, posterior) in zip(
        figure.subplots(4, 2, sharex=True).T, posteriors.items(), strict=True
    ):
        for axes, chain in zip(column, posterior.peak_index, strict=True):
            axes.plot(-100 * posterior.positions[chain, 2], ".", markersize=2)
            axes.axhline(-100 * TRUTH[2], color="red", linewidth=0.6)
            axes.set(ylim=(4.3, -0.3), ylabel="depth (cm)")
        column[0].set_title(f"{name}: largest R-hat {posterior.max_rhat:.3f}")
        column[-1].set_xlabel("draw")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results/planar"), help="folder for the figures")
    parser.add_argument("--paper", action="store_true", help="50,000 draws a run, as in the paper")
    parser.add_argument("--draws", type=int, default=4000, help="draws a run otherwise, over four chains")
    options = parser.parse_args()
    draws = (50_000 if options.paper else options.draws) // 4
    em.show_progress()
    warnings.simplefilter("ignore", em.SamplingWarning)  # the table shows R-hat

    positions = layers(-DEPTHS)
    lead = em.LeadField.from_numpy(gain(positions), positions)
    data = gain(TRUTH)[:, 0]  # as in the paper, no noise is added
    problem = (lead, data, 0.05 * np.abs(data).max())
    region = (np.abs(positions[:, :2]) < 0.03).all(axis=1)

    figures, results, posteriors, places = {}, {}, {}, {}
    for name, prior in PRIORS.items():
        results[f"{name}, MAP"] = estimate = em.ias(*problem, prior, iterations=15)
        maps = {"θ (A²·m²)": em.to_numpy(estimate.theta)}
        figures[f"map {name}"] = draw_layers(f"MAP estimate, {name}", em.to_numpy(estimate.alpha), maps)

        # Histories are kept only where asked for, so a short run finds the likely places first.
        pilot = em.sample(*problem, prior, roi=region, draws=draws // 10 + 1, chains=1)
        likely = np.argsort(em.to_numpy(pilot.theta_mean))[-4:]
        posterior = em.sample(*problem, prior, roi=region, draws=draws, record=likely)
        results[f"{name}, posterior mean"] = posteriors[name] = posterior
        theta, variance = em.to_numpy(posterior.theta_mean), em.to_numpy(posterior.variance)
        places[name] = likely[theta[likely].argmax()]
        maps = {"Mean θ (A²·m²)": theta, "Variance (A²·m²)": variance.reshape(-1, 2).sum(axis=1)}
        figures[f"mean {name}"] = draw_layers(f"Posterior mean, {name}", em.to_numpy(posterior.mean), maps)

    gibbs = em.sample(*problem, PRIORS["inverse gamma"], roi=region, draws=draws, method="gibbs")
    results["inverse gamma, Gibbs alone"] = gibbs
    figures["histories"] = draw_histories(posteriors, places)
    figures["samplers"] = draw_samplers(
        {"Gibbs alone": gibbs, "Default sampler": posteriors["inverse gamma"]}
    )

    table = [f"\n{'The source is 35 mm deep':32}{'depth found, mm':>16}{'R-hat':>8}"]
    for label, result in results.items():
        r_hat = f"{result.max_rhat:8.3f}" if isinstance(result, em.Posterior) else ""
        table.append(f"{label:32}{1e3 * abs(em.find_peaks(result)[0, 2]):16.1f}{r_hat}")
    if lead.comm.rank == 0:
        print(*table, sep="\n")
        options.output.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(options.output / f"{name.replace(' ', '-')}.png", dpi=110)
        print(f"The figures are in {options.output}")


if __name__ == "__main__":
    main()
