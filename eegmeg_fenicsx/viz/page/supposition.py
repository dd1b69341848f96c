"""The leading place in words. Every sentence is conditional, so that none reads as a finding when quoted."""

from collections.abc import Mapping

from eegmeg_fenicsx.inverse.results import CREDIBLE, WIDEST_PLACE
from eegmeg_fenicsx.viz.analysis import Leading, Nearness
from eegmeg_fenicsx.viz.page.wording import OWN_FRAME, chance, percent, position

_MOST_LOBES = 3
_LEAST_SHARE = 0.05


def supposition(leading: Leading, frame: str, near_mask: Nearness | None) -> list[str]:
    """`frame` names that of `leading.position`, which is given only where MNI is not known."""
    place = f"{position(leading.position)} mm in the {frame or OWN_FRAME}"
    place = place if leading.mni is None else f"MNI {position(leading.mni)} mm"
    near = f", near the {leading.label}" if leading.label else ""
    sentences = [
        f"The probability that these data show any source in the brain is {chance(leading.probability)}."
    ]
    if leading.sides:
        sentences.append(f"If they do, the side of the strongest would be: {_shares(leading.sides, 0)}.")
    if lobes := _shares(leading.lobes, _LEAST_SHARE):
        sentences.append(f"Its lobe would be: {lobes}.")
    sentences.append(
        f"{'It' if leading.sides else 'If they do, the strongest'} would lie within "
        f"{1e3 * leading.radius:.0f} mm of {place}{near}, with a probability of {CREDIBLE:.0%}."
        + (" That is much of the brain." if leading.radius > WIDEST_PLACE else "")
    )
    if leading.goodness_of_fit is not None:
        sentences.append(f"It would explain {percent(leading.goodness_of_fit)} of the data.")
    if near_mask is not None:
        where = f"{1e3 * near_mask.distance:.0f} mm from" if near_mask.distance else "inside"
        sentences.append(f"That place is {where} the mask.")
        if near_mask.probability is not None:
            sentences.append(
                f"The source would lie inside with a probability of {chance(near_mask.probability)}."
            )
    return sentences


def _shares(probabilities: Mapping[str, float], least: float) -> str:
    likeliest = sorted(probabilities.items(), key=lambda item: -item[1])[:_MOST_LOBES]
    return ", ".join(f"{name} {chance(share)}" for name, share in likeliest if share >= least)
