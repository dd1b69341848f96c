"""What the draws say of the skull's conductivity."""

import numpy as np
from scipy.special import ndtri

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.posterior.members import Members
from eegmeg_fenicsx.inverse.results import PERCENTILES

_TOLD = 0.8  # of the prior's deviation; a posterior that is no narrower only repeats it


def skull_of(members: Members) -> Floats:
    """Return its percentiles in S/m, or none if it was not sampled or the data do not tell it."""
    model, drawn = members.model, members.skull[:, 0]
    if not len(model.places.by_skull) or drawn.std() > _TOLD * model.tables.skull[0]:
        return np.zeros(0)
    # The chain has the value that fits this head, which also makes up for a wrong thickness and CSF.
    share, mean = (model.head.skull / model.tables.skull[0]) ** 2, model.tables.skull[2]
    others = model.head.skull * np.sqrt(1 - share) * ndtri((np.arange(40) + 0.5) / 40)
    changes = mean + np.quantile(share * (drawn[:, None] - mean) + others, PERCENTILES)
    return model.given.lead.metadata["skull_s_per_m"] * np.exp(changes)
