import subprocess
import sys
from pathlib import Path

DEMO = Path(__file__).parents[2] / "demos" / "planar_meg.py"


def test_demo_reproduces_the_papers_depths(tmp_path):
    command = [sys.executable, DEMO, "--output", tmp_path, "--draws", "200"]
    lines = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=200
    ).stdout.splitlines()
    depths = {
        line[:32].strip(): float(line[32:48])
        for line in lines
        if line.startswith(("gamma,", "inverse gamma,"))
    }
    assert max(depths["gamma, MAP"], depths["inverse gamma, MAP"], depths["gamma, posterior mean"]) < 5
    assert abs(depths["inverse gamma, posterior mean"] - 35) < 5
    assert len(list(tmp_path.glob("*.png"))) == 6
