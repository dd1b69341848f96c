"""Claimed against actual probabilities, of regions, sources, sides and lobes. For `localization.py`."""

import numpy as np
from mne.transforms import apply_trans

from eegmeg_fenicsx.io.atlas_file import standard_atlas
from support.localization_scores import score

CLAIMS = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
EDGES = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 1.001])
FEWEST = 5  # claims for a point of the plot


def claims_of(runs) -> dict[str, np.ndarray]:
    """Return (claimed, right) pairs.

    The claim for sources is that there is one, or for a further listed one that it is there. Sides and lobes
    are judged where there is one true source, since they speak of the strongest.
    """
    atlas, claims = standard_atlas(), {"sources": [], "sides": [], "lobes": []}
    for truth, answer in runs:
        if not (leading := answer.get("leading")):
            continue
        found = sum(not each.missed for each in score(truth, answer)[0])
        listed = sorted((source["probability"] for source in answer["sources"]), reverse=True)
        claims["sources"] += [(claim, number < found) for number, claim in enumerate(listed)]
        if not listed:
            claims["sources"].append((leading["probability"], len(truth.positions) > 0))
        if len(truth.positions) == 1 and leading["lobes"]:
            place = apply_trans(truth.to_mni, truth.positions)
            (number,), _ = atlas.nearest(place)
            right = {
                "sides": "left" if place[0, 0] < 0 else "right",
                "lobes": number and atlas.areas[number].lobe,
            }
            for kind, name in right.items():
                likeliest = max(leading[kind], key=leading[kind].get)
                claims[kind] += [(leading[kind][likeliest], likeliest == name)] * bool(name)
    return {kind: np.reshape(pairs, (-1, 2)) for kind, pairs in claims.items()}


def plot_claims(groups, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    for name, runs in groups.items():
        least = np.array([each.least_claim for run in runs for each in score(*run)[0]])
        if len(least := least[np.isfinite(least)]):
            held, label = np.mean(least[:, None] < CLAIMS, axis=0), name.partition(": ")[2]
            left.plot(100 * CLAIMS, 100 * held, marker="o", markersize=3, label=f"{label} ({len(least)})")
    for kind, pairs in claims_of([run for runs in groups.values() for run in runs]).items():
        bins = np.digitize(pairs[:, 0], EDGES)
        means = [pairs[bins == k].mean(axis=0) for k in np.unique(bins) if (bins == k).sum() >= FEWEST]
        right.plot(
            *100 * np.reshape(means, (-1, 2)).T, marker="o", markersize=3, label=f"{kind} ({len(pairs)})"
        )
        sure = pairs[pairs[:, 0] > 0.9, 1]
        print(f"Of {len(sure)} claims over 90% for {kind}, {sure.mean():.0%} are right.")
    left.set(xlabel="probability that the region claims, %", ylabel="sources that it holds, %")
    right.set(xlabel="probability that is claimed, %", ylabel="claims that are right, %")
    for axes, lowest in ((left, 50), (right, 0)):
        axes.plot([lowest, 100], [lowest, 100], color="0.6", linewidth=1, zorder=0)
        axes.legend(frameon=False, fontsize=8, loc="lower right")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
