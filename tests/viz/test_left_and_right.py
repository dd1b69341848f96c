"""A source in the left hemisphere lies on the side marked L, on its own spot of the MRI, in every picture."""

import io
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from PIL import Image

import eegmeg_fenicsx as em
from eegmeg_fenicsx.anatomy.frames import HEAD, MNI, NOSE_FIRST, SCANNER_RAS, SURFACE_RAS, Frames
from eegmeg_fenicsx.anatomy.mri import mni152_file
from eegmeg_fenicsx.viz.plates.backdrops import glass_brain
from eegmeg_fenicsx.viz.plates.views import VIEWS

C_RAS = np.array([12, -28, 20])  # mm
# The source is at (−40, 10, 30) mm in its own frame. These take that to surface RAS, and on to MNI.
TO_SURFACE = np.array([[1, 0, 0, 0], [0, 0.8, 0.6, -0.038], [0, -0.6, 0.8, 0.002], [0, 0, 0, 1]])
IN_SURFACE = np.array([-40, -12, 20])
TO_MNI = np.array([[1.1, 0, 0, 0], [0, 1, 0, -0.018], [0, 0, 1, 0.015], [0, 0, 0, 1]]) @ TO_SURFACE
IN_MNI = np.array([-44, -30, 35])


def in_frames(run, frames):
    return replace(run, result=replace(run.result, frames=frames))


def write_mri(path, axes="LIA", radius=5):
    """A ball at the source, in a volume whose centre is far from the scanner's."""
    affine = np.array([[-4, 0, 0, 96], [0, 0, 4, -96], [0, -4, 0, 96], [0, 0, 0, 1.0]])
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((48,) * 3), 0, -1))
    affine[:3, 3] += C_RAS
    image = nibabel.Nifti1Image(
        np.uint8(200) * (np.linalg.norm(places - IN_SURFACE, axis=-1) < radius), affine
    )
    orientations = nibabel.orientations
    image = image.as_reoriented(orientations.ornt_transform(*map(orientations.axcodes2ornt, ("LIA", axes))))
    nibabel.save(image, path)
    return path


def centre(weights):
    """The row and the column, as shares of the picture."""
    return (np.indices(weights.shape) * weights).sum(axis=(1, 2)) / weights.sum() / weights.shape + 0.5 / len(
        weights
    )


def pixels(element):
    return np.moveaxis(np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("RGB"), int), -1, 0)


def in_the_picture(mni, view):
    """The MNI box is 200 mm wide, with its centre at (0, −18, 10) mm."""
    shares = 0.5 + (np.asarray(mni) - [0, -18, 10]) / 200
    return 1 - shares[view.up], shares[view.across]


@pytest.mark.parametrize(
    ("name", "axes", "known"),
    [
        ("t1.mgz", "LIA", SURFACE_RAS),
        ("t1.nii.gz", "LIA", SURFACE_RAS),
        ("t1.mgz", "LIA", SCANNER_RAS),
        ("t1.nii", "RAS", SCANNER_RAS),
        ("t1.nii", "LPS", SCANNER_RAS),
    ],
)
def test_the_frames_place_the_mri_whatever_its_file(known_run, tmp_path, name, axes, known):
    matrix = TO_SURFACE.copy()
    matrix[:3, 3] += C_RAS / 1e3 * (known == SCANNER_RAS)
    run = in_frames(known_run, Frames(HEAD, {known: matrix}))
    figure = em.plot_sources(run, mri=write_mri(tmp_path / name, axes))
    for panel, view in zip(figure.subfigs[1].axes, VIEWS, strict=False):
        left, right, bottom, top = panel.images[0].get_extent()
        up, across = centre(np.asarray(panel.images[0].get_array(), float))
        place = left + across * (right - left), bottom + up * (top - bottom)
        assert place == pytest.approx(np.array([-40, 10, 30])[[view.across, view.up]], abs=0.5)


def test_an_mri_without_a_known_place_is_left_out(known_run, tmp_path, words, caplog):
    em.write_report(
        tmp_path / "r.html", in_frames(known_run, Frames(HEAD)), mri=write_mri(tmp_path / "t1.nii")
    )
    lead = words(tmp_path / "r.html").partition("Positions are")[0]
    assert "that MRI is not shown" in lead and "that MRI is not shown" in caplog.text
    assert 'id="viewer"' not in (tmp_path / "r.html").read_text()


def test_an_mri_that_misses_the_brain_takes_the_green_away(known_run, tmp_path, words):
    far_off = np.eye(4) + np.outer([0.1, 0, 0, 0], [0, 0, 0, 1])
    em.write_report(tmp_path / "r.html", in_frames(known_run, Frames(HEAD, {MNI: far_off})), mri="mni152")
    assert "of the source locations lie on tissue in mni152" in words(tmp_path / "r.html")
    assert 'class="verdict unsure"' in (tmp_path / "r.html").read_text()


def test_a_nose_first_frame_is_turned_upright(known_run):
    """There, (−40, 10, 30) mm is behind the centre and to the left."""
    run = in_frames(known_run, Frames(NOSE_FIRST))
    axial = em.plot_sources(run).subfigs[0].axes[2]
    places = {text.get_text(): text.xy for text in axial.texts}
    assert places["1"] == pytest.approx((-10, -40))
    assert places["L"][0] < 0 < places["R"][0]


def test_the_front_view_has_the_left_on_the_right(case, scalp):
    front = em.plot_sensors(case.electrodes, head=scalp).subfigs[0].axes[1]
    across = {text.get_text(): front.transData.transform(text.xy)[0] for text in front.texts}
    assert (
        across["R"]
        < front.transData.transform([0, 0])[0]
        < front.transData.transform([-40, 0])[0]
        < across["L"]
    )


@pytest.mark.parametrize("view", VIEWS, ids=lambda view: view.name)
def test_the_glass_brain_outlines_the_template(view):
    image = nibabel.load(mni152_file("gm"))
    grey = nibabel.affines.apply_affine(image.affine, 2 * np.argwhere(image.get_fdata()[::2, ::2, ::2] > 128))
    lines = np.vstack([path for mark in glass_brain(view) for path in mark.paths])
    grey = grey[:, [view.across, view.up]]
    assert lines.min(axis=0) == pytest.approx(grey.min(axis=0), abs=6)
    assert lines.max(axis=0) == pytest.approx(grey.max(axis=0), abs=6)


@pytest.fixture(scope="module")
def report(known_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sides")
    run = in_frames(known_run, Frames(HEAD, {SURFACE_RAS: TO_SURFACE, MNI: TO_MNI}))
    em.write_report(folder / "report.html", run, mri=write_mri(folder / "t1.nii.gz", radius=26))
    return folder / "report.html"


def test_the_page_gives_the_place_and_the_direction_in_mni(report, words):
    # The moment points along (−0.8, 0, 0.6) in its own frame.
    assert "MNI position (−44, −30, 35) mm" in words(report)
    assert "left and upward (−0.80, 0.36, 0.48)" in words(report)
    assert "Pierre Bellec" in words(report) and "The nilearn developers" in words(report)


@pytest.mark.parametrize(
    ("pictures", "width"), [("#answer .marks", 1280), ("#where .marks", 360), ("#viewer .panel canvas", 1280)]
)
def test_the_source_is_on_the_side_marked_left(report, opened, pictures, width):
    page = opened(report, width)
    page.wait_for_selector("#viewer output:not(:empty)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for picture, view in zip(page.locator(pictures).all(), VIEWS, strict=True):
        red, green, blue = pixels(picture)
        assert centre(red > blue + 100) == pytest.approx(in_the_picture(IN_MNI, view), abs=0.015)
        if "answer" not in pictures:
            ball = (np.maximum(red, green) > 130) & (np.minimum(red, blue) < 235)
            assert centre(ball) == pytest.approx(in_the_picture(IN_MNI, view), abs=0.02)
        panel, box = picture.locator(".."), picture.bounding_box()
        letters = "PA" if view.name == "Sagittal" else "LR"
        first, second = (panel.get_by_text(letter, exact=True).bounding_box()["x"] for letter in letters)
        assert first < box["x"] + box["width"] / 2 < second


def test_the_viewer_scrolls(report, opened):
    page = opened(report)
    page.wait_for_selector("#viewer output:not(:empty)")
    axial = page.locator("#viewer [data-depth='2']")

    def place():
        return [float(text.replace("−", "-")) for text in page.locator("#viewer output").all_inner_texts()]

    def shows_current():
        red, _, blue = pixels(axial.locator("canvas"))
        return (red > blue + 100).any()

    assert place() == pytest.approx(IN_MNI, abs=1.2)
    side = axial.locator("canvas").bounding_box()["width"]
    axial.locator("canvas").click(position={"x": 0.75 * side, "y": 0.25 * side})
    assert place() == pytest.approx([50, 32, 35], abs=1.5)
    for _ in range(9):
        page.mouse.wheel(0, 100)
        page.keyboard.press("ArrowLeft")
    page.evaluate("new Promise(requestAnimationFrame)")
    assert place()[2] == pytest.approx(35 - 18 * 200 / 144, abs=1.5)
    assert not shows_current()
    page.click("[data-focus='0']")
    assert shows_current()
    page.uncheck("#viewer-shows")
    assert not shows_current()


def test_a_slider_says_millimetres_and_a_small_scroll_moves_little(report, opened):
    page = opened(report)
    page.wait_for_selector("#viewer output:not(:empty)")
    sliders = page.locator("#viewer [type=range]").all()
    assert [each.get_attribute("aria-valuetext") for each in sliders] == [
        "x = −44 mm",
        "y = −30 mm",
        "z = 35 mm",
    ]
    before = int(sliders[2].input_value())
    sliders[2].focus()
    for _ in range(40):  # as a trackpad sends them
        sliders[2].dispatch_event("wheel", {"deltaY": 2, "bubbles": True, "cancelable": True})
    assert int(sliders[2].input_value()) == before - 1


def test_after_back_the_controls_say_what_is_shown(report, opened):
    page = opened(report)
    page.wait_for_selector("#viewer output:not(:empty)")
    page.uncheck("#viewer-shows")
    (elsewhere := report.with_name("elsewhere.html")).write_text('<link rel="icon" href="data:,">')
    page.goto(elsewhere.as_uri())
    page.go_back()
    page.wait_for_selector("#viewer output:not(:empty)")
    red, _, blue = pixels(page.locator("#viewer [data-depth='2'] canvas"))
    assert (red > blue + 100).any() == page.is_checked("#viewer-shows")


def test_the_viewer_is_saved_with_its_slices_and_their_frame(report, opened):
    page = opened(report)
    page.wait_for_selector("#viewer output:not(:empty)")
    with page.expect_download() as saved:
        page.click("#viewer [data-saves=svg]")
    svg = saved.value.path().read_text()
    assert svg.count("data:image/png") == 3 and ">Slices in MNI152<" in svg and ">−44<" in svg
