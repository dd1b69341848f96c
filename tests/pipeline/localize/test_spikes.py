"""--each and --compare, on the egg."""

import csv
import json

import mne
import nibabel
import numpy as np
import pytest

from eegmeg_fenicsx.pipeline.localize.job import localize

LEFT, RIGHT = (-56, -22, 8), (40, -26, 54)
RATE = 200


def recording(person, places, late=0, spread_to=None):
    """One spike a second, at these places in MNI or nowhere. Each rises for 30 ms, and falls for as long."""
    count = RATE * (len(places) + 1)
    info, _, data = person.field_and_noise(person.nearest(LEFT), (count,))
    marks = RATE * np.arange(1, len(places) + 1) - 50
    for place, peak in zip(places, marks + late, strict=True):
        shape = 3e-7 * np.maximum(0, 1 - np.abs(np.arange(count) - peak) / 6)
        if place is not None:
            data += np.outer(person.field_and_noise(person.nearest(place), (1,))[1], shape)
        if spread_to is not None:
            data += np.outer(person.field_and_noise(person.nearest(spread_to), (1,))[1], np.roll(shape, 4))
    raw = mne.io.RawArray(data, info, first_samp=1000, verbose="error")
    return raw.set_annotations(mne.Annotations(marks / RATE, 0, "spike"))


def ball(path, centre, radius):
    affine = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
    if "T1w" in path.name:
        affine[:3, 3] = np.add(centre, [81, -91, -91])
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((91, 109, 91)), 0, -1))
    inside = np.linalg.norm(points - centre, axis=-1) < radius
    nibabel.Nifti1Image(inside.astype(np.uint8), affine).to_filename(path)
    return path


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parallel
def test_spikes_from_two_places_are_parted_aligned_and_compared(person, shared_path, tmp_path):
    places = [LEFT, RIGHT, LEFT, None, RIGHT, LEFT, LEFT, RIGHT]
    late = np.array([0, 0, 3, 0, 0, -2, 0, 2])
    truth = [person.mni_mm[person.nearest(place)] for place in (LEFT, RIGHT)]
    mask = ball(tmp_path / "lesion-mni.nii.gz", truth[0], 20)
    options = {"lead_field": person.forward, "mri": person.mri, "draws": 200, "output": shared_path}
    found = localize(recording(person, places, late), condition="spike", each=True, compare=mask, **options)

    assert [event.group for event in found.events] == [1, 2, 1, None, 2, 1, 1, 2]
    assert [event.lag for event in found.events] == pytest.approx(late / RATE)
    assert [event.time for event in found.events] == pytest.approx(np.arange(8) + 0.75)
    for number, mni in enumerate(truth, 1):
        onset, peak = (found[f"group {number} at its {phase}"] for phase in ("onset", "peak"))
        assert np.linalg.norm(1e3 * peak.sources[0].mni - mni) < 5
        assert peak.sources[0].moment == pytest.approx(3e-7, rel=0.2)
        assert peak.summary["trials"] == 5 - number and peak.summary["window_ms"] == pytest.approx(
            [-5, 5], abs=5
        )
        assert -30 <= onset.summary["window_ms"][0] <= onset.summary["window_ms"][1] <= -15
    assert "4 in group 1, 3 in group 2, 1 in no group" in str(found) and "research tool" in str(found)

    written, events = json.loads((shared_path / "summary.json").read_text()), rows(shared_path / "events.csv")
    assert written["groups"] == [{"group": 1, "events": [1, 3, 6, 7]}, {"group": 2, "events": [2, 5, 8]}]
    assert [round(float(row["probability_in_mask"] or -1)) for row in events] == [1, 0, 1, -1, 0, 1, 1, 0]
    assert events[3]["verdict"] == "nothing" and float(events[0]["mni_x_mm"]) < 0 < float(
        events[1]["mni_x_mm"]
    )
    assert float(rows(shared_path / "peaks.csv")[0]["mask_distance_mm"]) == 0
    page = (shared_path / "report.html").read_text()
    for words in (
        "8 events in 2 groups",
        "research tool",
        "lesion-mni.nii.gz",
        "group-2-at-its-onset/report.html",
    ):
        assert words in page
    assert "Placed inside the mask" in (shared_path / "group-1-at-its-peak/report.html").read_text()


def test_the_onset_shows_where_a_spreading_spike_began(person):
    raw = recording(person, [LEFT] * 3, spread_to=RIGHT)
    epochs = mne.Epochs(raw, tmin=-0.4, tmax=0.2, baseline=None, verbose="error")
    found = localize(epochs, each=True, lead_field=person.forward, mri=person.mri, draws=200)
    onset = next(each for label, each in found.items() if label.endswith("onset"))
    assert [np.sign(source.mni[0]) for source in onset.sources] == [-1]


def test_a_mask_on_the_persons_mri_gives_the_distance_to_its_surface(person, tmp_path):
    location = person.nearest(LEFT)
    evoked, cov = person.response(location)
    mask = ball(tmp_path / "space-T1w_mask.nii.gz", person.scanner_mm[location] + [24, 0, 18], 12)
    options = {"lead_field": person.forward, "cov": cov, "window": (0.01, 0.04), "compare": mask}
    peak = localize(evoked, mri=person.mri, **options).summary["peaks"][0]
    assert peak["mask_distance_mm"] == pytest.approx(18, abs=2) and peak["probability_in_mask"] is None
    with pytest.raises(ValueError, match="no transform from this head to there"):
        localize(evoked, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs the name of the events.*'spike'"),
        ({"condition": "spike", "band": (8, 12)}, "--each takes the events of one --condition"),
        ({"condition": ["spike", "other"]}, "--each takes the events of one --condition"),
    ],
)
def test_each_says_what_it_cannot_take(person, options, cause):
    with pytest.raises(ValueError, match=cause):
        localize(recording(person, [LEFT]), each=True, lead_field=person.forward, **options)
    with pytest.raises(ValueError, match="holds averages"):
        localize(person.response(0)[0], each=True, lead_field=person.forward)
