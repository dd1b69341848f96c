"""All twelve runs of the paper's experiment on two ranks, checked and timed. Run it without mpirun."""

import json
import sys
import tempfile
from pathlib import Path

from scipy.spatial.distance import cdist
from support.measuring import run_measured

DEMO = Path(__file__).parents[1] / "demos" / "realistic_head.py"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        seconds, peak, output = run_measured([sys.executable, DEMO, "--output", folder, *sys.argv[1:]], 2)
        print(f"{output}\n{seconds:.0f} s, {peak:.1f} GB")
        summary = json.loads((folder / "summary.json").read_text())
        runs = {(run["modality"], run["prior"], run["estimate"]): run["peaks_mm"] for run in summary["runs"]}
        assert len(runs) == len(list(folder.glob("*.png"))) == 12
        assert cdist(summary["truth_mm"], runs["eeg+meg", "inverse_gamma", "cm"][:3]).min(axis=1).max() < 15
        assert (folder / "report.html").stat().st_size > 100_000


if __name__ == "__main__":
    main()
