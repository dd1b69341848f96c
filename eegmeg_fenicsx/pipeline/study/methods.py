"""A study's methods, as a paragraph for a paper."""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from eegmeg_fenicsx import __version__
from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.inverse.maps.permutations import CENTRE, SMOOTHING, SURROUNDINGS
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.effects import LEVEL
from eegmeg_fenicsx.pipeline.study.grid import STEP, common_grid
from eegmeg_fenicsx.pipeline.study.places import RESAMPLINGS

_HEADS = {
    "template": "the MNI152 template, fitted to the sensors",
    "T1": "a segmentation of their own T1",
    "FreeSurfer": "their FreeSurfer reconstruction",
    "SimNIBS": "their SimNIBS segmentation",
    "given": "one head model for all",
    "lead field": "one given lead field",
}


def methods_paragraph(
    everybody: Sequence[Mapping[str, Any]], design: Design, tests: Sequence[Mapping[str, Any]], atlas: Atlas
) -> str:
    people = [each for each in everybody if not each["error"]]
    heads = " and ".join(
        f"{_HEADS[kind]} (n = {n})" for kind, n in Counter(it["head"] for it in people).items()
    )
    sentences = [f"The recordings of {len(people)} people were analysed with eegmeg-fenicsx {__version__}."]
    if not people:
        return sentences[0]
    if left_out := len(everybody) - len(people):
        sentences.append(f"Those of {left_out} more could not be analysed.")
    for name in design.names:
        if trials := [count for each in people if (count := each["trials"][name])]:
            spread = f" ({min(trials)} to {max(trials)})" * (min(trials) < max(trials))
            sentences.append(
                f"{name[:1].upper()}{name[1:]} had a median of {median(trials):g} trials{spread}."
            )
    if band := design.options.get("filter"):
        sides = (f"{side}-pass at {end:g} Hz" for side, end in zip(("high", "low"), band, strict=True) if end)
        sentences.append(f"They were filtered with a zero-phase {' and '.join(sides)}.")
    if design.options.get("reject"):
        sentences.append("Trials of unusual amplitude were rejected.")
    if any(each["runs"] > 1 for each in people):
        sentences.append("Each person's runs were weighted by their numbers of trials.")
    sentences += [
        f"Fields were modelled with {heads}.",
        f"Currents were estimated at {len(common_grid().points):,} points of a {1e3 * STEP:g} mm grid in MNI "
        "space by MNE-Python's eLORETA (λ² = 1/9), with the same noise at all sensors of a kind.",
    ]
    if tests:
        sentences += [*_test_sentences(design, tests), *_place_sentences(design, tests)]
        sentences.append(f"Places were named by {atlas.name}{f' ({atlas.credit})' * bool(atlas.credit)}.")
    return " ".join(sentences)


def _test_sentences(design: Design, tests: Sequence[Mapping[str, Any]]) -> list[str]:
    start, end = tests[0]["window_ms"]
    span, sizes = f"from {start:.0f} to {end:.0f} ms", {len(each["groups"]) for each in tests}
    sentences = [f"We tested {'; '.join(map(_tested, tests))}."]
    if design.band is None:
        sentences.append(f"The signed current vectors were averaged in {tests[0]['bins']} bins {span}.")
    else:
        what = "difference, over the conditions' pooled power," if design.difference else "logarithm"
        sentences += [
            f"The power between {design.band[0]:g} and {design.band[1]:g} Hz was taken {span}, "
            f"and its {what} was tested."
        ]
    if design.band is None and tests[0]["bins"] > SURROUNDINGS:
        sentences.append(
            f"The bins were taken singly, as a difference of Gaussians (σ = {CENTRE} and {SURROUNDINGS} "
            f"bins) and smoothed (σ = {SMOOTHING} bins), and whitened at each point."
        )
    if 1 in sizes:
        sentences.append(
            "Within people, each person was scaled to a mean square of one, their signs were flipped, and "
            "the statistic was the squared norm of their sum."
        )
    if 2 in sizes:
        sentences.append(
            "Between groups, people were permuted, and the statistic was the squared norm of the difference "
            "of the means over its variance, as in Welch's test, pooled over the bins."
        )
    sentences.append(
        "Its root mean square over the brain was compared with the largest at any time in up to "
        f"{max(each['permutations'] for each in tests):,} permutations (MNE-Python), which controls the "
        f"family-wise error at {LEVEL}{' in each contrast' * (len(tests) > 1)}."
    )
    return sentences


def _tested(test: Mapping[str, Any]) -> str:
    return f"{test['contrast']} (n = {' and '.join(map(str, test['groups'].values()))})"


def _place_sentences(design: Design, tests: Sequence[Mapping[str, Any]]) -> list[str]:
    sizes, sentences = {len(each["groups"]) for each in tests}, []
    if design.band is not None:
        sentences.append("An effect was placed at the peak of the mean change of power.")
    if design.band is None and 1 in sizes:
        sentences.append(
            "An effect was placed by a hierarchical model, in which each person has one dipole, or a "
            "mirrored pair, that scatters about the group's centre."
        )
    if design.band is None and 2 in sizes:
        sentences.append("A difference between groups was placed at the peak of that of their mean currents.")
    return [
        *sentences,
        f"Its 90% region was that of the posterior, averaged over {RESAMPLINGS} bootstrap samples of the "
        "people, and tempered for the errors of the head model that they share.",
    ]
