"""The timeline, the map and the slider, and what is said where nothing is placed."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from eegmeg_fenicsx.anatomy.frames import HEAD, Frames
from eegmeg_fenicsx.viz.analysis import ActivityMap, Artefact, Epoch, Leading, SourceNotes
from eegmeg_fenicsx.viz.drawing.marks import Area
from eegmeg_fenicsx.viz.page.wording import instants
from eegmeg_fenicsx.viz.plates.signals import timeline_plate
from eegmeg_fenicsx.viz.report import summary_html, write_analysis, write_overview
from eegmeg_fenicsx.viz.subject.findings import gather_findings

TIMES = np.linspace(-0.1, 0.3, 401)
PLACES = np.array([[-0.04, 0.01, 0.03], [0.03, -0.04, 0.02]])
PEAKS = (0.1, 0.221)
LEADING = Leading(
    probability=0.42,
    position=PLACES[0],
    mni=PLACES[0],
    radius=0.031,
    label="left insula",
    goodness_of_fit=0.61,
    sides={"right": 0.12, "left": 0.88},
    lobes={"left frontal": 0.17, "left temporal": 0.71, "right parietal": 0.01},
)


def with_result(analysis, **changes):
    run = analysis.runs[0]
    return replace(analysis, runs=[replace(run, result=replace(run.result, **changes))])


@pytest.fixture(scope="module")
def sequence(clear, case):
    """A source on the left, and then one on the right. Each makes the scalp above it positive."""
    waves = np.array([np.exp(-(((TIMES - peak) / 0.02) ** 2)) for peak in PEAKS])

    def bumps(points, width):
        return np.exp(-((np.linalg.norm(points[:, None] - PLACES, axis=2) / width) ** 2))

    first = clear.runs[0].result.sources[0]
    notes = [
        SourceNotes("left insula", course=2e-8 * waves[0], active=(0.07, 0.13), area=(2e-4, 5e-4, 12e-4)),
        SourceNotes("right cuneus", course=-1e-8 * waves[1], active=(0.19, 0.25), area=(1e-5, 4e-4, 4e-3)),
    ]
    return replace(
        with_result(clear, sources=(first, replace(first, position=PLACES[1]))),
        notes=notes,
        epoch=Epoch(TIMES, 1e-5 * bumps(case.electrodes.positions, 0.05) @ waves, (-0.1, 0), window=(0, 0.3)),
        map=ActivityMap(
            "dSPM", "times the noise", TIMES, 1 + bumps(case.lead.positions, 0.015) * [30, 25] @ waves
        ),
        skull=(0.0052, 0.0081, 0.013),
    )


@pytest.fixture(scope="module")
def empty(sequence):
    return replace(with_result(sequence, verdict="nothing", sources=()), notes=(), leading=LEADING)


@pytest.fixture(scope="module")
def report(sequence, tmp_path_factory):
    write_analysis(path := tmp_path_factory.mktemp("time") / "report.html", sequence)
    return path


def reddest(picture):
    """Across and up from the middle, as shares of the picture."""
    red, _, blue = np.moveaxis(
        np.asarray(Image.open(io.BytesIO(picture.screenshot())).convert("RGB"), int), -1, 0
    )
    rows, columns = np.nonzero(red > blue + 60)
    return np.array([columns.mean() / red.shape[1] - 0.5, 0.5 - rows.mean() / red.shape[0]])


def test_each_source_has_its_span_peak_and_size(sequence, report, words):
    findings = gather_findings(sequence.runs[0], sequence.notes)
    (panel,) = timeline_plate(findings, sequence.epoch, ["a", "b"]).panels
    bars = {mark.label: mark.outline for mark in panel.marks if isinstance(mark, Area)}
    assert np.unique(bars["b"][:, 0]) == pytest.approx([190, 250]) and round(bars["b"][:, 1].mean()) == 2
    assert panel.marks[-1].points == pytest.approx(np.array([[100, 1], [221, 2]]))
    for fact in (
        "2. Right cuneus, MNI (30, −40, 20) mm , 190 to 250 ms, peak at 221 ms",
        "Largest moment 10 nA·m at 221 ms",
        "Area of cortex 5.0 cm² (90%: 2.0 to 12) Active",
        "4.0 cm² (90%: 0.1 to 40); the data hardly tell its size",
        "Skull, from the data 8.1 mS/m (90%: 5.2 to 13)",
        "whose area was sampled too",
        "and came out as 8.1 mS/m",
        "where its centre lies, not how far it reaches",
        "Only the numbered sources are findings. Colour elsewhere",
        "A map, not a list of sources",
    ):
        assert fact in words(report)


@pytest.mark.parametrize("width", [1280, 360])
def test_the_slider_moves_the_map_the_topography_and_the_cursor(report, opened, width):
    page = opened(report, width)
    page.wait_for_selector(".playable")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.get_attribute("#time", "aria-valuetext") == "100 ms"
    for number in (1, 0):
        page.get_by_label(f"Go to the time of source {number + 1}").click()
        assert set(page.locator(".now").all_inner_texts()) == {f"{1e3 * PEAKS[number]:.0f} ms"}
        # The glass brain is 200 mm wide, with its centre at y = −18 mm.
        expected = (PLACES[number, :2] + [0, 0.018]) / 0.2
        assert reddest(page.locator("#map .marks").last) == pytest.approx(expected, abs=0.04)
        assert (np.sign(reddest(page.locator(".scalps .marks"))) == np.sign(PLACES[number, :2])).all()
        cursors = page.eval_on_selector_all(
            "[data-from]",
            "all => all.map(it => parseFloat(getComputedStyle(it, '::after').left) / it.clientWidth)",
        )
        assert cursors == pytest.approx([(PEAKS[number] + 0.1) / 0.4] * 4, abs=0.005)
    page.press("#time", "End")
    assert page.get_attribute("#time", "aria-valuetext") == "298 ms"
    page.locator("[data-from]").first.click()
    assert page.get_attribute("#time", "aria-valuetext") == "100 ms"
    page.click("#play")
    page.wait_for_function("() => parseInt(document.querySelector('.now').textContent) > 100")


def test_a_leading_place_is_a_supposition_everywhere(empty, tmp_path, words):
    write_analysis(tmp_path / "report.html", empty)
    write_overview(tmp_path / "all.html", [empty], ["a/report.html"], "All")
    for text in map(words, (tmp_path / "report.html", tmp_path / "all.html", summary_html(empty))):
        assert (
            text.lower().index("no source found")
            < text.index("A supposition, not a finding")
            < text.index("insula")
        )
        assert (
            "any source in the brain is 42%. "
            "If they do, the side of the strongest would be: left 88%, right 12%. "
            "Its lobe would be: left temporal 71%, left frontal 17%. "
            "It would lie within 31 mm of MNI (−40, 10, 30) mm, near the left insula"
        ) in text
    page = (tmp_path / "report.html").read_text()
    assert 'class="verdict empty"' in page and 'id="where"' not in page
    assert "dSPM map at 100 ms" in words(page) and "The nilearn developers" in words(page)


def test_a_listed_source_gets_no_second_place(sequence, words):
    assert "supposition" not in words(summary_html(replace(sequence, leading=LEADING)))


def test_without_mni_a_supposition_and_the_map_name_their_frame(empty, tmp_path, words):
    bare = Leading(probability=0.2, position=PLACES[1], radius=0.06)
    write_analysis(tmp_path / "report.html", replace(with_result(empty, frames=Frames(HEAD)), leading=bare))
    text = words(tmp_path / "report.html")
    assert "If they do, the strongest would lie within 60 mm of (30, −40, 20) mm in the head frame" in text
    assert "much of the brain" in text and "dSPM map, in the head frame" in text


def test_an_artefact_is_a_reason_for_caution_and_advice_is_not(clear, words):
    found = [
        Artefact(kind="eyes", probability=1.0),
        Artefact(kind="channel", channel="<T7>", probability=0.8),
    ]
    text = words(summary_html(replace(clear, artefacts=found, advice=("Try a shorter window.",))))
    assert "eye movements were set aside as not the brain's (probability >99%). Remove them" in text
    assert "(<T7>)" in text and "with --bad." in text and "Try a shorter window." in text
    assert "<li>" not in summary_html(replace(clear, advice=("Try a shorter window.",)))


def test_a_rhythm_has_one_map_and_no_slider(sequence, tmp_path, words):
    still = replace(sequence.map, times=TIMES[:1], magnitudes=sequence.map.magnitudes[:, 200:201])
    write_analysis(tmp_path / "report.html", replace(sequence, map=still, band=(8, 12)))
    assert "dSPM map Sagittal" in words(tmp_path / "report.html")
    assert 'id="time"' not in (tmp_path / "report.html").read_text()
    assert "peak at" not in words(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        ([-0.002, 0.1], ["−2 ms", "100 ms"]),
        ([0, 0.0004], ["0.0 ms", "0.4 ms"]),
        ([12, 12.05], ["12.00 s", "12.05 s"]),
    ],
)
def test_neighbouring_frames_have_different_times(times, labels):
    assert instants(np.array(times)) == labels
