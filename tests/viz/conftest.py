"""A ball of dipoles in an infinite conductor, and a posterior whose every figure is known."""

import html
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.mri import mni152_frames
from eegmeg_fenicsx.core.parallel import create_vec
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.inverse.results import Posterior, Source
from eegmeg_fenicsx.viz.analysis import Analysis, Epoch, SourceNotes


def spiral(count, lowest):
    z, angle = np.linspace(0.99, lowest, count), 2.39996 * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])


@pytest.fixture(scope="session")
def scalp():
    points = 0.09 * spiral(400, -0.99)
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Surface(points, triangles)


@pytest.fixture(scope="session")
def case():
    """One source, whose coordinates all differ, so that a swapped or mirrored axis shows."""
    grid = np.mgrid[-6:7, -6:7, -6:7].reshape(3, -1).T * 0.01
    positions = grid[np.linalg.norm(grid, axis=1) < 0.065]
    electrodes = em.Electrodes(0.09 * spiral(40, -0.3))
    offsets = electrodes.positions[:, None] - positions
    gain = (offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3).reshape(40, -1) / (
        4 * np.pi * 0.33
    )
    truth = np.array([[-0.04, 0.01, 0.03]])
    index = np.linalg.norm(positions - truth, axis=1).argmin()
    currents = np.zeros((len(positions), 3, 5))
    currents[index] = np.outer([-0.8, 0, 0.6], [2e-9, 8e-9, 2e-8, 8e-9, -2e-9])
    return SimpleNamespace(
        lead=em.LeadField.from_numpy(gain, positions),
        electrodes=electrodes,
        truth=truth,
        index=index,
        currents=currents,
        data=gain @ currents.reshape(-1, 5),
        times=np.linspace(0.08, 0.12, 5),
    )


@pytest.fixture(scope="session")
def known_run(case):
    lead, currents = case.lead, case.currents[case.lead.owned]
    draws = case.truth[0] + np.random.default_rng(0).normal(0, [0.001, 0.004, 0.001], (2, 50, 3))
    source = Source(
        position=case.truth[0],
        probability=0.97,
        region=np.flatnonzero(np.linalg.norm(lead.positions - case.truth, axis=1) < 0.011),
        radius=0.0104,
        moment=case.currents[case.index],
        draws=draws,
        rhat=1.004,
        ess=1234.0,
    )
    posterior = Posterior(
        positions=lead.positions,
        components=3,
        orientations=None,
        predicted=0.5 * case.data,
        explained=0.75,
        settings={"seed": 7, "prior": {"beta": 1.55}},
        mean=create_vec(lead.comm, currents),
        variance=create_vec(lead.comm, 0.01 * currents**2),
        theta_mean=create_vec(lead.comm, np.mean(currents**2, axis=(1, 2))),
        activity=create_vec(lead.comm, 1.0 * currents.any(axis=(1, 2))),
        roi=np.ones(len(lead.positions), bool),
        peak_index=np.full((2, 50), case.index),
        sources=(source,),
        traces={"source_count": np.ones((2, 50))},
        rhat={"source_count": 1.0},
        ess={"source_count": 100.0},
        verdict="sources",
    )
    return em.Run(posterior, "EEG, posterior", data=case.data, sensors=case.electrodes, times=case.times)


@pytest.fixture(scope="session")
def clear(known_run, case, scalp):
    times = np.linspace(-0.1, 0.3, 41)
    wave = np.exp(-(((times - 0.1) / 0.012) ** 2))
    uncertainty = {"shift": 0.004, "turn": np.radians(3), "skull": np.log(2), "anatomy": 0.3}
    settings = {"uncertainty": uncertainty, "noise_level": 2.5}
    result = replace(known_run.result, frames=mni152_frames(), settings=settings)
    course = -2e-8 * wave  # counted against the direction that the page shows
    areas = [("left insula", 0.7), ("left putamen", 0.3)]
    return Analysis(
        [replace(known_run, result=result)],
        title="Tone",
        recording="rec-ave.fif",
        notes=[SourceNotes("left insula", areas, course, np.add(course, [[-3e-9], [1e-9]]))],
        epoch=Epoch(times, np.outer(case.data[:, 2], wave), (-0.1, 0), 55, (0.08, 0.12)),
        model={
            "cells": 12345,
            "degree": 2,
            "conductivity": {"brain": 0.33, "skull": 0.01, "white": "by cell"},
            "origin": {"kind": "template", "label": "mni152"},
            "alignment": {
                "how": "by its fiducials",
                "shift": 0.004,
                "turn": 0.05,
                "head_scales": [0.9, 1, 1.1],
            },
        },
        scalp=scalp,
        noise="The noise was estimated from the baseline.",
        atlas="a made-up atlas",
        bads=["Fp1"],
    )


@pytest.fixture(scope="session")
def words():
    """Return a page's text."""

    def read(page):
        markup = page if isinstance(page, str) else page.read_text()
        return " ".join(
            html.unescape(re.sub(r"<(script|style).*?</\1>|<.*?>", " ", markup, flags=re.S)).split()
        )

    return read


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("install chromium to test the report in a browser")
    with playwright.sync_playwright() as driver:
        offline = ["--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=program, args=offline)


@pytest.fixture
def opened(browser):
    """Open a file in the browser. The test fails if the page writes to the console or asks for anything."""
    pages, trouble = [], []

    def open_page(path, width=1280):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 800}))
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on(
            "request",
            lambda asked: asked.url.startswith(("data:", path.parent.as_uri())) or trouble.append(asked.url),
        )
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()
    assert trouble == []
