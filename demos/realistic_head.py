"""The realistic experiment of Calvetti, Hakula, Pursiainen and Somersalo, on the template head.

Three sources are seen by 31 electrodes and 31 magnetometers. Each modality, and both together, is
inverted with the gamma and the inverse gamma hyperprior, by MAP and by the posterior mean (CM).

    mpirun -n 8 python demos/realistic_head.py [--output DIR] [--paper]
"""

import argparse
import re
import warnings
from pathlib import Path

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import eegmeg_fenicsx as em

ELECTRODES = """Fp1 Fp2 AFz F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8
                CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"""
# Deep occipital; right frontal, tangential; left central, nearly radial. Metres, and 10 nA·m each.
TRUTH = np.array([[-0.008, -0.082, 0.002], [0.036, 0.042, 0.026], [-0.040, -0.020, 0.056]])
DIRECTIONS = np.array([[0.8, 0.0, 0.6], [-0.4, -0.2, 0.9], [-0.5, 0.2, 0.85]])
MOMENTS = np.full(3, 10e-9)
# Each part of the region is centred 12 mm off its source, so that it does not give the answer away.
REGION_CENTRES = TRUTH + 0.012 * np.array([[0.8, 0.6, 0.0], [-0.6, -0.8, 0.0], [0.6, 0.0, -0.8]])
REGION_RADIUS = 0.030

MODALITIES = {"eeg+meg": slice(0, 62), "eeg": slice(0, 31), "meg": slice(31, 62)}
PRIORS = {
    "inverse_gamma": em.GeneralizedGamma(r=-1, beta=1.55, theta0=1e-21),
    "gamma": em.GeneralizedGamma(r=1, beta=1.55, theta0=1e-21),
}


def make_sensors() -> tuple[em.Electrodes, em.Magnetometers]:
    """Electrodes of the 10-10 system, and a radial magnetometer 2 cm above each."""
    names = ELECTRODES.split()
    montage = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    positions = np.array([montage[name] for name in names])
    outward = positions - [0, -0.02, 0]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    ohms = 1 / (np.pi * 0.005**2)  # the paper's contact impedance of 1 Ω·m²
    eeg = em.Electrodes(positions, radius=0.005, impedance=ohms, names=names)
    return eeg, em.Magnetometers(positions + 0.02 * outward, outward)


def simulate(signal: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Add noise at 5% of each modality's largest signal. Returns the data and the noise levels."""
    noise = np.repeat([0.05 * np.abs(signal[MODALITIES[kind]]).max() for kind in ("eeg", "meg")], 31)
    return signal + noise * np.random.default_rng(seed).standard_normal(62), noise


def relative_difference(lead: em.LeadField, finer: em.LeadField, rows: slice) -> float:
    """In the Frobenius norm. Each rank holds only its own columns, in `local`."""
    squares = np.array([np.sum((lead.local[rows] - finer.local[rows]) ** 2), np.sum(finer.local[rows] ** 2)])
    difference, whole = lead.comm.allreduce(squares)
    return float(np.sqrt(difference / whole))


def errors_mm(peaks: np.ndarray) -> str:
    """Pair the three strongest peaks with the sources. The truth is used only here, for the score."""
    distances = 1e3 * cdist(TRUTH, peaks[:3])
    paired = dict(zip(*linear_sum_assignment(distances), strict=True))
    return "".join(
        f"{distances[i, paired[i]]:11.1f}" if i in paired else f"{'no peak':>11}" for i in range(3)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
    parser.add_argument("--paper", action="store_true", help="50,000 draws a run, as in the paper")
    parser.add_argument("--short", action="store_true", help="only EEG+MEG with the inverse gamma")
    parser.add_argument("--draws", type=int, default=2000, help="draws a run otherwise, over four chains")
    parser.add_argument("--seed", type=int, default=0, help="of the noise and of the chains")
    options = parser.parse_args()
    draws = 50_000 if options.paper else options.draws
    em.show_progress()
    warnings.simplefilter("ignore", em.SamplingWarning)  # the table and the report show convergence

    head = em.template_head()
    say = print if head.comm.rank == 0 else lambda *_, **__: None
    say(f"{head} on {head.comm.size} rank(s)", flush=True)
    eeg, meg = make_sensors()
    sources = em.RaviartThomasSources(head)

    # Data come from quadratic elements and the inversion uses linear ones, so the model is not exact.
    quadratic = em.compute_transfer(head, [eeg, meg], degree=2)
    true_sources = em.DipoleSources(head, TRUTH, orientations=DIRECTIONS)
    data, noise = simulate(quadratic.lead_field(true_sources).to_numpy() @ MOMENTS, options.seed)
    lead, finer = em.compute_lead_field(head, [eeg, meg], sources, degree=1), quadratic.lead_field(sources)
    difference = {kind: relative_difference(lead, finer, MODALITIES[kind]) for kind in ("eeg", "meg")}
    region = em.region_from_spheres(lead, REGION_CENTRES, REGION_RADIUS)
    say(f"{lead}, of which {region.sum():,} are in the region", flush=True)

    runs, records, table = [], [], []
    chosen = 1 if options.short else None
    for modality, rows in list(MODALITIES.items())[:chosen]:
        sensors = {"eeg+meg": [eeg, meg], "eeg": [eeg], "meg": [meg]}[modality]
        problem = (lead.pick(rows), data[rows], noise[rows])
        for name, prior in list(PRIORS.items())[:chosen]:
            say(f"Inverting {modality} with the {name} hyperprior", flush=True)
            posterior = em.sample(*problem, prior, roi=region, draws=draws // 4, chains=4, seed=options.seed)
            for estimate, result in (("cm", posterior), ("map", em.ias(*problem, prior, iterations=20))):
                peaks = em.find_peaks(result, 3)
                label = f"{modality.upper()}, {name.replace('_', ' ')}, {estimate.upper()}"
                runs.append(em.Run(result, label, data=data[rows], sensors=sensors, peaks=peaks))
                records.append(
                    {"modality": modality, "prior": name, "estimate": estimate, "peaks_mm": 1e3 * peaks}
                )
                r_hat = f"{posterior.max_rhat:8.2f}" if result is posterior else ""
                table.append(f"{label:30}{errors_mm(peaks)}{r_hat}")
                em.write_paraview(options.output / f"{re.sub('[+, ]+', '-', label.lower())}.vtu", result)

    summary = {"cells": head.cell_count, "ranks": head.comm.size, "truth_mm": 1e3 * TRUTH, "draws": draws}
    em.write_summary(
        options.output / "summary.json", summary | {"lead_field_error": difference, "runs": records}
    )
    say(
        f"\n{'Localization error, mm':30}{'occipital':>11}{'frontal':>11}{'central':>11}{'R-hat':>8}",
        *table,
        sep="\n",
    )
    say(f"\nP1 against P2 lead field: EEG {difference['eeg']:.1%}, MEG {difference['meg']:.1%}", flush=True)
    em.write_paraview(options.output / "head.vtu", head)
    em.write_pictures(options.output, runs, head=head, truth=TRUTH)
    em.write_report(options.output / "report.html", runs, head=head, truth=TRUTH, frame="fsaverage MRI frame")
    say(f"Open {options.output / 'report.html'}")


if __name__ == "__main__":
    main()
