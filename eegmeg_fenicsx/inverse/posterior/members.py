"""The default model's draws as sources that keep their identity, a leading place, and artefacts."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from eegmeg_fenicsx.core.arrays import Bools, Floats, Ints
from eegmeg_fenicsx.inverse.mcmc.focal.state import History
from eegmeg_fenicsx.inverse.model.amounts import AMOUNTS
from eegmeg_fenicsx.inverse.model.build import Model
from eegmeg_fenicsx.inverse.model.extents import EDGES
from eegmeg_fenicsx.inverse.model.rivals import BRAIN, CHANNEL, KIND_NAMES, UNKNOWN
from eegmeg_fenicsx.inverse.peaks import source_radius
from eegmeg_fenicsx.inverse.posterior.labelling import label_sources, merge_neighbours, to_the_stronger
from eegmeg_fenicsx.inverse.posterior.regions import placed_source
from eegmeg_fenicsx.inverse.posterior.widths import unseen_deviations, widths
from eegmeg_fenicsx.inverse.results import PERCENTILES, Artefact, Source

_IN_STEP = 0.9  # the correlation of two courses


@dataclass(frozen=True, eq=False)
class Members:
    """The draws of all chains in one run, with arrays of shape (draws, members, …).

    Attributes:
        is_source: Whether the member is a source in the brain.
        is_artefact: Whether it is an artefact. The others are the noise's own dipoles, or absent.
        variances: (components, directions), the noise's posterior mean.
        rest: Likewise the field of all members but the sources.
        skull: (draws, 2), as in the chain's state.
    """

    model: Model
    chains: int
    places: Ints
    energies: Floats
    weights: np.ndarray
    courses: np.ndarray
    is_source: Bools
    is_artefact: Bools
    variances: Floats
    rest: Floats
    skull: Floats

    def moments(self, chosen: Bools) -> tuple[Floats, Floats]:
        """Return the chosen members' directions, (members, components), and courses: together A·m."""
        to_moments = self.model.places.moments[self.places[chosen]]
        weights = self.weights[chosen][:, : to_moments.shape[1]]
        return np.einsum("mij,mj->mi", to_moments, weights), self.courses[chosen].astype(float)

    def amplitudes(self) -> Floats:
        """Return each source's moment as its root mean square over the window, and zero for other members."""
        directions, courses = self.moments(self.is_source)
        amplitudes = np.zeros(self.places.shape)
        amplitudes[self.is_source] = np.linalg.norm(directions, axis=1) * np.linalg.norm(courses, axis=1)
        return amplitudes / np.sqrt(self.model.series.shape[1])

    def centre(self, chosen: Bools) -> Floats:
        """Return the median position of the chosen members."""
        return np.median(self.model.places.positions[self.places[chosen]], axis=0)

    def covered(self, chosen: Bools) -> Floats:
        """Return the share of the draws in which each of the lead field's locations is in a chosen member."""
        shares = self.model.places.shares
        held = csr_array(
            (np.ones(chosen.sum()), (np.nonzero(chosen)[0], self.places[chosen])),
            (len(chosen), shares.shape[0]),
        )
        return (held @ shares).count_nonzero(axis=0) / len(chosen)

    def strongest(self, among: Bools) -> Bools:
        """Keep each draw's member with the strongest field."""
        first = np.where(among, self.energies, -1).argmax(axis=1)
        return among & (np.arange(among.shape[1]) == first[:, None])


def members_of(model: Model, history: History) -> Members:
    tables, count = model.tables, history.log_likelihood.size
    places, regimes, energies, weights, courses = (
        np.reshape(each, (count, *np.shape(each)[2:])) for each in cast(Any, history[:5])
    )
    kinds, present = tables.kinds[places], places >= 0
    even, brain, sensors = history.excess.sum(axis=0)[:, :, None] / count
    return Members(
        model,
        len(history.places),
        places,
        energies,
        weights,
        courses,
        present & (kinds == BRAIN) & ~tables.is_background[regimes],
        present
        & (kinds != BRAIN)
        & (kinds != UNKNOWN)
        & (~tables.is_background[regimes] | (energies > AMOUNTS.faintest)),
        (1 + even) * tables.quiet + brain * tables.brain + sensors * tables.sensors,
        history.rest.sum(axis=0) / count,
        history.skull.reshape(count, 2),
    )


def labelled(members: Members) -> tuple[list[Bools], Ints]:
    """Return which members each source is, the strongest field first, and each draw's number of sources.

    Members at about one place count as one source, whose moment turns.
    """
    places, amplitudes = members.model.places, members.amplitudes()
    positions = places.positions
    order = np.argsort(-amplitudes, axis=1, kind="stable")
    where, sizes = (np.take_along_axis(each, order, axis=1) for each in (members.places, amplitudes))
    points, heads = merge_neighbours(
        positions[where * (sizes > 0)],
        sizes.astype(float),
        source_radius(KDTree(members.model.given.lead.positions[members.model.roi])),
    )
    heads = np.take_along_axis(heads, np.argsort(order, axis=1), axis=1)
    labels = [members.is_source & (heads == each[:, None]) for each in label_sources(points, places.step).T]
    labels.sort(key=lambda chosen: -np.median((members.energies * chosen).sum(axis=1)))
    counts = (~np.isnan(points[:, :, 0])).sum(axis=1)
    if members.model.head.anatomy:
        counts -= sum(chosen.any(axis=1) for chosen in labels)
        labels = _joined_patches(members, labels)
        centres = np.array([members.centre(chosen) for chosen in labels])
        labels = [chosen for chosen in to_the_stronger(labels, centres, AMOUNTS.patch) if chosen.any()]
        counts += sum(chosen.any(axis=1) for chosen in labels)
    return labels, counts


def _joined_patches(members: Members, labels: list[Bools]) -> list[Bools]:
    """A dipole in step with a stronger one is a part of its patch if near, and its error if faint."""
    groups: list[tuple[Floats, Floats, Bools]] = []
    for chosen in labels:
        centre, course = members.centre(chosen), typical_member(members, chosen)[2]
        energy = np.median(members.energies[chosen])
        for other, theirs, joined in groups:
            if abs(course @ theirs) < _IN_STEP * np.linalg.norm(course) * np.linalg.norm(theirs):
                continue
            if np.linalg.norm(centre - other) < AMOUNTS.patch:
                joined |= chosen
                break
            if energy < members.model.head.anatomy**2 * np.median((members.energies * joined).sum(axis=1)):
                break
        else:
            groups.append((centre, course, chosen.copy()))
    return [joined for *_, joined in groups]


def supposed(members: Members) -> tuple[Bools, float]:
    """Return the members that show where a source would be, where none is likely, and its probability."""
    in_brain = (members.places >= 0) & (members.model.tables.kinds[members.places] == BRAIN)
    # A dipole that stands out is the best guess even where the noise may have made it.
    shown = members.is_source | (in_brain & (members.energies > AMOUNTS.faintest))
    return members.strongest(shown if shown.any() else in_brain), float(members.is_source.any(axis=1).mean())


def source_of(members: Members, chosen: Bools) -> Source:
    """Sum up the chosen members of all draws as one source. Not collective."""
    model, lead = members.model, members.model.given.lead
    locations = model.places.locations[members.places[chosen]]
    present, weights = chosen.any(axis=1), (members.amplitudes() + 1e-300) * chosen
    history = np.full((len(chosen), 3), np.nan)
    cloud = model.places.positions[members.places * chosen]
    history[present] = np.einsum(
        "dm,dmx->dx", weights[present] / weights[present].sum(axis=1)[:, None], cloud[present]
    )
    directions, courses = members.moments(chosen)
    if lead.components == 1 and lead.orientations is not None:
        directions = directions * lead.orientations[locations]
    moment = np.ascontiguousarray(directions.T @ courses @ model.components / present.sum())
    unseen = unseen_deviations(model, cloud[chosen].mean(axis=0))
    source = placed_source(
        history.reshape(members.chains, -1, 3),
        lead.positions,
        model.roi,
        moment.view(model.given.data_type),
        unseen=float(np.linalg.norm(list(unseen.values()))),
        step=model.places.step,
        hugging=0.0 if model.given.electric.any() else AMOUNTS.off_centre_meg * model.head.anatomy,
        widths=widths(model, *typical_member(members, chosen), members.variances, unseen),
    )
    if not len(area := _area(members, chosen)):
        return source
    return replace(source, area=area, membership=members.covered(chosen) / present.mean())


def _area(members: Members, chosen: Bools) -> Floats:
    """Return the percentiles of the area. A source has none unless it lies in a cortex with patches."""
    sizes = members.model.places.sizes[members.places[chosen]]
    if members.model.places.sizes.max() < 1 or np.mean(sizes >= 0) < 0.5:
        return np.zeros(0)
    # Each size stands for a range. The blur is reflected at the ends, so that it keeps the prior.
    rng, last, areas = np.random.default_rng(0), len(EDGES) - 1, np.zeros(chosen.shape)
    blurred = sizes.clip(0) + rng.random(len(sizes)) + AMOUNTS.size_blur * rng.standard_normal(len(sizes))
    areas[chosen] = np.exp(np.interp(last - np.abs(last - np.abs(blurred)), range(last + 1), np.log(EDGES)))
    return np.quantile(areas.sum(axis=1)[chosen.any(axis=1)], PERCENTILES)


def typical_member(members: Members, chosen: Bools) -> tuple[int, Floats, Floats]:
    """Return the place, weights and course of a draw in the middle of the source's cloud."""
    places, model = members.places[chosen], members.model
    cloud = model.places.positions[places]
    place = int(places[np.linalg.norm(cloud - members.centre(chosen), axis=1).round(9).argmin()])
    there = chosen & (members.places == place)
    own = model.given.lead.components
    weights, sizes, courses = np.linalg.svd(
        members.weights[there][:, :own].T.astype(float) @ members.courses[there] / there.sum(),
        full_matrices=False,
    )
    return place, np.sqrt(own) * weights[:, 0], sizes[0] / np.sqrt(own) * courses[0]


def artefacts_of(members: Members) -> tuple[Artefact, ...]:
    """Name the likely artefacts, the loudest first. Channels count one by one, and the others by kind."""
    model, found = members.model, []
    rivals = np.where(members.is_artefact, members.places - len(model.places.locations), -1)
    groups: dict[tuple[int, str | None], list[int]] = {}
    for number in np.unique(rivals[rivals >= 0]).tolist():
        rival = model.rivals[number]
        groups.setdefault((rival.kind, rival.channel if rival.kind == CHANNEL else None), []).append(number)
    for (kind, _), numbers in groups.items():
        chosen = np.isin(rivals, numbers)
        if (probability := float(chosen.any(axis=1).mean())) >= AMOUNTS.listed:
            channel = model.rivals[Counter(rivals[chosen].tolist()).most_common(1)[0][0]].channel
            found.append((members.energies[chosen].sum(), Artefact(KIND_NAMES[kind], channel, probability)))
    return tuple(artefact for _, artefact in sorted(found, key=lambda each: -each[0]))
