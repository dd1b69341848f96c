import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from exact import inner_potential
from scipy.spatial.distance import cdist

DEMOS = Path(__file__).parents[1] / "demos"


def run_on_two_ranks(script, *arguments):
    command = [
        Path(sys.executable).with_name("mpirun"),
        "-n",
        "2",
        sys.executable,
        DEMOS / script,
        *arguments,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=280, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_extensions_work_on_two_ranks():
    output = run_on_two_ranks("extend.py")

    def figure(before):
        return float(re.search(before + r" (\S+)", output)[1])

    assert 1.2 < figure("above it by") < 5
    assert figure("peaks") < 10
    assert figure("upward moment is") == pytest.approx(8, rel=0.3)
    # The skull nearly insulates, so the field is close to that in a sphere of brain alone.
    ends = np.array([[-0.04, 0, 0.0195], [-0.04, 0, 0.0205]])
    potentials = inner_potential(0.08, 0.33, ends, np.array([[0.01, 0.01, 0.05]])) @ [0, 4e-9, 8e-9]
    assert figure("probes read") == pytest.approx(-np.diff(potentials)[0] / 0.001, rel=0.3)


def test_the_realistic_head_finds_its_three_sources(tmp_path):
    """benchmarks/paper_demo.py checks all twelve runs."""
    output = run_on_two_ranks("realistic_head.py", "--output", tmp_path, "--draws", "200", "--short")
    assert output.count("Localization error") == 1
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["ranks"] == 2
    assert all(0.005 < summary["lead_field_error"][kind] < 0.05 for kind in ("eeg", "meg"))
    runs = {(run["modality"], run["prior"], run["estimate"]): run["peaks_mm"] for run in summary["runs"]}
    assert len(runs) == 2
    assert cdist(summary["truth_mm"], runs["eeg+meg", "inverse_gamma", "cm"][:3]).min(axis=1).max() < 15
    assert len(list(tmp_path.glob("*.png"))) == 2
    assert (tmp_path / "report.html").stat().st_size > 100_000
