import numpy as np
import pytest
from PIL import Image

import eegmeg_fenicsx as em
from eegmeg_fenicsx.viz import pictures


def test_pictures_show_each_map_between_the_cross_hairs(known_run, case, scalp, tmp_path):
    paths = em.write_pictures(tmp_path, [known_run, known_run], head=scalp, truth=case.truth)
    assert paths == sorted(tmp_path.iterdir()) == [tmp_path / f"eeg-posterior_{n}.png" for n in (1, 2)]
    pixels = np.asarray(Image.open(paths[0]).convert("RGB")).astype(int)
    without_colour_bars = pixels[:, : int(0.92 * pixels.shape[1])]
    for row in np.array_split(without_colour_bars, 3):
        for panel in np.array_split(row, 3, axis=1):
            red, green, blue = np.moveaxis(panel, -1, 0)
            dot, cross = np.argwhere(red > blue + 100), np.argwhere(green > red + 100)
            assert len(dot) > 30
            assert dot.mean(axis=0) == pytest.approx(cross.mean(axis=0), abs=2)


@pytest.mark.parallel
def test_a_renderer_that_crashes_costs_only_the_pictures(known_run, tmp_path, monkeypatch, caplog, comm):
    crash = tmp_path / "crash.py"
    crash.write_text("import os, sys; print('no OpenGL', file=sys.stderr); os.kill(os.getpid(), 9)")
    monkeypatch.setattr(pictures, "_RENDERER", crash)
    assert em.write_pictures(tmp_path / "pictures", known_run) == []
    assert not (tmp_path / "pictures").exists()
    assert ("libosmesa6" in caplog.text and "no OpenGL" in caplog.text) == (comm.rank == 0)
