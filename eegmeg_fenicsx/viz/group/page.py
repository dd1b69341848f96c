"""Fill the template of a study's report."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

from eegmeg_fenicsx.viz.group import figures
from eegmeg_fenicsx.viz.page.rendering import render


def study_page(summary: Mapping[str, Any], tests: Sequence[figures.TestPicture]) -> str:
    """`summary` is the content of the study's summary.json."""
    sections = [
        {
            "test": each.test,
            "statistic": _addresses(figures.statistic_figure(each)) if len(each.edges) > 2 else None,
            "effects": [
                {
                    **effect,
                    "brain": _addresses(figures.brain_figure(effect, shown, each.test["unit"])),
                    "courses": shown.courses and _addresses(figures.course_figure(effect, shown.courses)),
                }
                for effect, shown in each.effects
            ],
        }
        for each in tests
    ]
    done = [each for each in summary["people"] if not each["error"]]
    title = f"A study of {len(done)} {'person' if len(done) == 1 else 'people'}"
    return render("study.html", title=title, notice="", summary=summary, sections=sections, done=done)


def _addresses(figure: Any) -> dict[str, str]:
    """Return the figure as a data URL in each format."""
    import matplotlib

    addresses = {}
    for name, kind in (("svg", "svg+xml"), ("png", "png")):
        with matplotlib.rc_context({"svg.hashsalt": "eegmeg"}):  # the same study gives the same page
            undated = {"Date": None} if name == "svg" else None
            figure.savefig(buffer := io.BytesIO(), format=name, dpi=200, metadata=undated)
        addresses[name] = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return addresses
