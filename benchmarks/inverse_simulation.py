"""Simulated recordings on MNE's sample subject, for `localization.py`."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy.spatial import KDTree

import eegmeg_fenicsx as em

# 102 magnetometers come first, then 59 electrodes. SESAME's time grows with the cube of their number.
SENSORS = {"EEG": slice(102, None), "MEG": slice(102), "EEG+MEG": slice(None, None, 2)}
SIGNAL_LEVELS = (8, 16, 32)  # the norm of the weakest source's whitened field, at its peak
GRID_MM = 10.0
WINDOW = 15


@dataclass
class Case:
    """What a method is given."""

    evoked: mne.Evoked
    forward: mne.Forward
    covariance: mne.Covariance


@dataclass
class Truth:
    """What only the scoring sees."""

    positions: np.ndarray
    depths: np.ndarray
    sensors: str
    level: int


class Simulator:
    """Data from P2 on a fine mesh, off the grid; the inversion gets P1 on a coarser mesh."""

    def __init__(self, subject: Path, cache: Path):
        evoked = mne.read_evokeds(subject / "sample-ave.fif.gz", 0).pick(["mag", "eeg"])
        self.info = evoked.drop_channels(["EEG 053"]).info
        self.covariance = mne.read_cov(subject / "sample-cov.fif.gz").pick_channels(self.info.ch_names)
        surface = mne.read_surface(subject / "inner_skull.surf")[0] / 1000
        paths = [cache / f"{name}-fwd.fif" for name in ("grid", "truth")]
        if not all(path.exists() for path in paths):
            for path, forward in zip(paths, self._forwards(subject), strict=True):
                mne.write_forward_solution(path, forward, overwrite=True)
        self.grid, self.truth = (mne.read_forward_solution(path) for path in paths)
        skull = mne.transforms.apply_trans(self.truth["mri_head_t"], surface)
        self.depths = KDTree(skull).query(self.truth["source_rr"])[0]
        self._setups = {name: self._setup(picks) for name, picks in SENSORS.items()}

    def _setup(self, picks):
        info = mne.pick_info(self.info, np.arange(self.info["nchan"])[picks])
        covariance = self.covariance.copy().pick_channels(info.ch_names)
        whitener, _, colourer = mne.cov.compute_whitener(covariance, info, pca=True, return_colorer=True)
        grid, truth = (mne.pick_channels_forward(whole, info.ch_names) for whole in (self.grid, self.truth))
        return info, grid, covariance, whitener, colourer, truth["sol"]["data"]

    def _forwards(self, subject):
        surfaces = [subject / f"{name}.surf" for name in ("inner_skull", "outer_skull", "outer_skin")]
        trans = mne.read_trans(subject / "sample-trans.fif")
        grid = mne.setup_volume_source_space(pos=GRID_MM, surface=str(surfaces[0]), mindist=3.0)
        inner = mne.setup_volume_source_space(pos=5.0, surface=str(surfaces[0]), mindist=9.0)[0]
        rng = np.random.default_rng(0)
        points = rng.choice(inner["rr"][inner["vertno"]], 3000, replace=False)
        points += rng.uniform(-0.0025, 0.0025, points.shape)
        scattered = mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0.0, 0, 1], (3000, 1))})
        yield em.make_forward(self.info, trans, grid, em.read_head(surfaces), degree=1)
        yield em.make_forward(self.info, trans, scattered, em.read_head(surfaces, size=0.005), degree=2)

    def case(self, seed: int, number: int) -> tuple[Case, Truth]:
        """Cycle through the counts, sensors, levels and lengths, and draw all else at random."""
        rng = np.random.default_rng([seed, number])
        count, level = 1 + number % 3, SIGNAL_LEVELS[number // 9 % 3]
        sensors, times = list(SENSORS)[number // 3 % 3], (1, WINDOW)[number % 2]
        info, forward, covariance, whitener, colourer, gain = self._setups[sensors]

        chosen = self._places(rng, count)
        moments = rng.standard_normal((count, 3))
        moments *= rng.uniform(1, 2, (count, 1)) / np.linalg.norm(moments, axis=1, keepdims=True)
        fields = np.einsum("slc,lc->sl", gain.reshape(len(gain), -1, 3)[:, chosen], moments)
        fields = whitener @ fields
        fields *= level / np.linalg.norm(fields, axis=0).min()
        latencies = rng.uniform(0.2, 0.8, (count, 1)) * (times - 1)
        courses = np.exp(-0.5 * ((np.arange(times) - latencies) / 3) ** 2)
        data = colourer @ (fields @ courses + rng.standard_normal((len(whitener), times)))
        case = Case(mne.EvokedArray(data, info), forward, covariance)
        return case, Truth(self.truth["source_rr"][chosen], self.depths[chosen], sensors, level)

    def _places(self, rng, count):
        """Draw sources at depths uniform from 8 to 50 mm, and at least 30 mm apart."""
        points, chosen = self.truth["source_rr"], []
        while len(chosen) < count:
            place = rng.choice(np.flatnonzero(np.abs(self.depths - rng.uniform(0.008, 0.05)) < 0.002))
            if all(np.linalg.norm(points[place] - points[other]) >= 0.03 for other in chosen):
                chosen.append(place)
        return chosen
