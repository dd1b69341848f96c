"""Saving figures, copying text, printing, and the way between the pages."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pypdf
import pytest
from PIL import Image

import eegmeg_fenicsx as em
from eegmeg_fenicsx.viz.report import write_analysis, write_overview

COMMAND = "eegmeg localize 'a & b.fif' --sample"


@pytest.fixture(scope="module")
def report(clear, tmp_path_factory):
    folder = tmp_path_factory.mktemp("conditions")
    (folder / "tone").mkdir()
    write_analysis(folder / "tone/report.html", replace(clear, command=COMMAND), "../report.html")
    run = clear.runs[0]
    rest = replace(
        clear, runs=[replace(run, result=replace(run.result, verdict="nothing", sources=()))], title="Rest"
    )
    write_overview(folder / "report.html", [clear, rest], ["tone/report.html", "rest/report.html"], "Both")
    return folder / "tone/report.html"


def saved(page, figure, kind):
    with page.expect_download() as download:
        figure.locator(f"[data-saves={kind}]").press("Enter")
    assert download.value.suggested_filename.startswith("tone-")
    return download.value.path().read_bytes()


def test_every_figure_is_saved_with_all_its_words(report, opened):
    page = opened(report)
    page.click("#chains summary")
    figures = page.locator("figure").all()
    assert page.locator(".marks:not(figure *), #scene:not(figure *)").count() == 0 < len(figures)
    for figure in figures:
        svg = ElementTree.fromstring(saved(page, figure, "svg"))
        written = "".join("".join(svg.itertext()).split())
        labels = figure.locator("figcaption, .name, .x, .y, .key span, .scale span, text").all_text_contents()
        assert labels[0] and all("".join(label.split()).lstrip("+") in written for label in labels)
        assert len(svg.findall("{*}linearGradient")) == figure.locator(".scale").count()
        assert "Saveas" not in written


@pytest.mark.parametrize("width", [1280, 360])
def test_a_saved_picture_is_what_the_page_shows(report, opened, width):
    page = opened(report, width)
    figure = page.locator("#fit figure").first
    picture = Image.open(io.BytesIO(saved(page, figure, "png"))).convert("RGB")
    figure.evaluate("figure => figure.classList.add('saving')")
    shown = Image.open(io.BytesIO(figure.screenshot())).convert("RGB")
    inside = picture.crop((48, 48, picture.width - 48, picture.height - 48))
    assert inside.size == pytest.approx(3 * np.array(shown.size), abs=6)
    ours, theirs = (np.asarray(each.resize((40, 20), Image.BOX), float).ravel() for each in (inside, shown))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.95


def test_lines_keep_their_weight_in_a_larger_copy(report, opened):
    page = opened(report)
    figure = page.locator("#answer figure")
    copies = (saved(page, figure, "png"), figure.screenshot())
    inks = [(255 - np.asarray(Image.open(io.BytesIO(each)).convert("L"), float)).sum() for each in copies]
    assert inks[0] / 9 == pytest.approx(inks[1], rel=0.15)


def test_the_methods_and_the_command_are_copied_from_the_keyboard(report, opened):
    page = opened(report)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    for name, text in {"the methods": page.inner_text("blockquote"), "the command": COMMAND}.items():
        (button := page.get_by_role("button", name=f"Copy {name}")).press("Enter")
        button.locator("..").get_by_text("Copied.").wait_for()
        assert page.evaluate("navigator.clipboard.readText()") == text


def test_the_overview_compares_the_conditions_and_each_leads_back(report, opened):
    page = opened(report.parent.parent / "report.html")
    assert "template head" in page.inner_text("#compared")
    tone, rest = (row.locator("th, td").all_inner_texts() for row in page.locator("#compared tbody tr").all())
    assert tone == ["Tone", "1 source found", "1. Left insula", "MNI (−40, 10, 30)", "10 mm", "97%", "100 ms"]
    assert rest == ["Rest", "No source found", "–"]
    page.click("#compared a")
    page.get_by_text("All conditions").click()
    assert page.inner_text("h1") == "Both"


def test_on_a4_plots_keep_their_words_and_closed_sections_print(report, opened):
    page = opened(report)
    sheets = [
        " ".join(each.extract_text().split())
        for each in pypdf.PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    ]
    for together in (
        ("Source 1: left insula", "moment (nA·m)", "90% credible band"),
        ("Strength over time", "RMS over sensors", "predicted"),
        ("Sensor alignment", "From the front", "x (mm), left to right"),
        ("The draws of each chain", "Number of sources", "count"),
        ("Estimator", "noise level 2.5"),
    ):
        assert any(all(words in sheet for words in together) for sheet in sheets), together
    assert page.locator("details[open]").count() == 0


def test_a_source_has_one_place_and_one_error(known_run, case, tmp_path, words):
    """The peak of the mean current lies on a location, and the source between them."""
    source = replace(known_run.result.sources[0], position=case.truth[0] + [0.003, 0, 0.004])
    run = replace(known_run, result=replace(known_run.result, sources=(source,)))
    em.write_report(tmp_path / "report.html", [run, run], truth=case.truth)
    text = words(tmp_path / "report.html")
    assert "nearest true source 5.0 mm" in text and "EEG, posterior 5.0 75%" in text
    assert text.count("(−37, 10, 34) mm") == text.count("(−37, 10, 34) mm in the sources' frame") == 3
