"""The data of the time slider. Each panel's frames stand below one another in one image."""

from typing import Any

import numpy as np
from PIL import Image

from eegmeg_fenicsx.viz.drawing.svg import data_url
from eegmeg_fenicsx.viz.page.wording import instants
from eegmeg_fenicsx.viz.plates.film import Film


def film_data(film: Film) -> dict[str, Any]:
    """Return what film.js needs. The strips are in the order of the page's panels."""
    strips = [np.concatenate(frames) for reel in (film.brain, *film.scalps) if reel for frames in reel.frames]
    return {
        "times": film.times.round(6).tolist(),
        "labels": instants(film.times),
        "strips": [
            data_url(Image.fromarray(strip), "webp", quality=80, alpha_quality=50, method=0)
            for strip in strips
        ],
    }
