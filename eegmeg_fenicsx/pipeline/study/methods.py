"""A study's methods, as a paragraph for a paper."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from eegmeg_fenicsx import __version__
from eegmeg_fenicsx.anatomy.atlases import Atlas
from eegmeg_fenicsx.inverse.maps.permutations import CLUSTER_FORMING, HIGH
from eegmeg_fenicsx.pipeline.study.design import Design
from eegmeg_fenicsx.pipeline.study.effects import LEVEL
from eegmeg_fenicsx.pipeline.study.grid import STEP, common_grid
from eegmeg_fenicsx.pipeline.study.places import RESAMPLINGS, SHARED_ERROR

_HEADS = {
    "template": "the MNI152 template, fitted to the sensors",
    "T1": "a segmentation of their own T1",
    "FreeSurfer": "their FreeSurfer reconstruction",
    "SimNIBS": "their SimNIBS segmentation",
    "given": "one head model for all",
    "lead field": "one given lead field",
}


def methods_paragraph(
    people: Sequence[Mapping[str, Any]], design: Design, tests: Sequence[Mapping[str, Any]], atlas: Atlas
) -> str:
    heads = " and ".join(
        f"{_HEADS[kind]} (n = {n})" for kind, n in Counter(it["head"] for it in people).items()
    )
    sentences = [f"The recordings of {len(people)} people were analysed with eegmeg-fenicsx {__version__}."]
    if not people:
        return sentences[0]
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
    if design.band is None:
        sentences = [f"The signed current vectors were averaged in {tests[0]['bins']} bins {span}."]
    else:
        what = "difference, over the conditions' pooled power," if design.difference else "logarithm"
        sentences = [
            f"Their power between {design.band[0]:g} and {design.band[1]:g} Hz was taken {span}, "
            f"and its {what} was tested."
        ]
    if 1 in sizes:
        sentences.append(
            "Within people, each person was scaled to a mean square of one, and their signs were flipped. "
            "The statistic was the squared norm of their sum, over that point's mean square in the epoch."
        )
    if 2 in sizes:
        sentences.append(
            "Between groups, people were permuted. The statistic was the squared norm of the difference of "
            "the means over its variance, as in Welch's test, pooled over the bins."
        )
    sentences.append(
        f"Its excess over {HIGH} was averaged over the points, and adjacent bins above {CLUSTER_FORMING} "
        f"formed clusters. The largest cluster's mass in "
        f"up to {max(each['permutations'] for each in tests):,} "
        "permutations (MNE-Python) controlled the family-wise error "
        f"at {LEVEL} over places and times{', in each contrast' * (len(tests) > 1)}."
    )
    return sentences


def _place_sentences(design: Design, tests: Sequence[Mapping[str, Any]]) -> list[str]:
    sizes = {len(each["groups"]) for each in tests}
    ways = {
        1: "the mean of the people's dipole scans in its window",
        2: "the difference of the groups' means",
    }
    maps = (
        "the mean change of amplitude" if design.band else ", or of ".join(ways[it] for it in sorted(sizes))
    )
    return [
        f"An effect was placed at the centre of the peak of {maps}.",
        f"Its 90% radius came from {RESAMPLINGS} bootstrap samples of the people, with "
        f"{1e3 * SHARED_ERROR:g} mm added in quadrature for errors of the model that all people share.",
    ]
