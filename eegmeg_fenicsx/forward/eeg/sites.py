"""Put electrodes on the outer scalp, and refuse those that are far from it or overlap."""

from collections.abc import Sequence

import numpy as np

from eegmeg_fenicsx.core.arrays import Bools, Floats
from eegmeg_fenicsx.core.parallel import collectively, summed
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.forward.eeg.contact import Contact, cut_rings
from eegmeg_fenicsx.head.facets import FACET_VERTICES
from eegmeg_fenicsx.head.model import HeadModel
from eegmeg_fenicsx.head.proximity import nearest_points
from eegmeg_fenicsx.sensors.electrodes import Electrodes

_FARTHEST = 0.03


class ElectrodeSites:
    """All the electrodes of a problem, numbered group after group.

    Attributes:
        centres: Their positions on the scalp.
        contact: This rank's part of their contact surfaces.
        areas: Contact areas in m²; 0 for points.
        cells: This rank's cell under each centre, or −1.
    """

    def __init__(self, head: HeadModel, groups: Sequence[Electrodes]) -> None:
        self._head = head
        self.names = [name for group in groups for name in group.names]
        given, inner, outer, self.impedance = (
            np.concatenate([getattr(group, field) for group in groups])
            for field in ("positions", "inner_radius", "radius", "impedance")
        )
        patches = [
            (g.patches[0], g.patches[1][i]) if g.patches else None for g in groups for i in range(len(g))
        ]
        is_round = np.array([patch is None for patch in patches])
        scalp, self.facets, numbers = head.scalp_parts
        self.centres, holders = nearest_points(scalp, given)
        self._check_distances(np.linalg.norm(self.centres - given, axis=1) * is_round)
        self._check_overlaps(inner, outer, is_round)
        cell_under = np.full(len(scalp.triangles), -1)
        cell_under[numbers] = self.facets.cells
        self.cells = cell_under[holders]

        corners = head.points[head.cells[self.facets.cells[:, None], FACET_VERTICES[self.facets.sides]]]
        parts = [cut_rings(corners, self.centres, inner, outer)]
        for number, patch in enumerate(patches):
            if patch:
                which = np.flatnonzero(np.isin(self.facets.numbers(head.mesh), patch[0].find(patch[1])))
                parts.append(Contact(corners[which], which, np.full(len(which), number), np.ones(len(which))))
        self.contact = Contact.join(parts)
        areas = np.bincount(self.contact.electrodes, self.contact.areas(), len(given))
        self.areas = summed(head.comm, areas.astype(np.float64))
        self._check_patches(is_round)

    def _check_distances(self, distances: Floats) -> None:
        worst = distances.argmax()
        report = f"Electrode {self.names[worst]} lies {distances[worst] * 1e3:.1f} mm from the scalp"
        if distances[worst] > _FARTHEST:
            raise ValueError(f"{report}. Positions must be in metres, and in the frame of the head's mesh.")
        log.debug("%s, the farthest of those projected onto it.", report)

    def _check_overlaps(self, inner: Floats, outer: Floats, is_round: Bools) -> None:
        apart = np.linalg.norm(self.centres[:, None] - self.centres, axis=2)
        in_hole = (apart + outer <= inner[:, None]) & (inner[:, None] > 0)
        touching = apart < np.maximum(outer[:, None] + outer - 1e-9, 1e-9)
        overlapping = np.triu(touching & ~in_hole & ~in_hole.T & is_round & is_round[:, None], 1)
        if overlapping.any():
            i, j = np.argwhere(overlapping)[0]
            raise ValueError(
                f"Electrodes {self.names[i]} and {self.names[j]} overlap: their centres are "
                f"{apart[i, j] * 1e3:.1f} mm apart on the scalp, and their radii {outer[i] * 1e3:g} and "
                f"{outer[j] * 1e3:g} mm. Use smaller radii, or drop one of them."
            )

    def _check_patches(self, is_round: Bools) -> None:
        if (empty := ~is_round & (self.areas == 0)).any():
            raise ValueError(f"No facet of electrode {self.names[empty.argmax()]} lies on the outer scalp.")
        facets, electrodes = self.contact.facets, self.contact.electrodes
        patch_on = np.full(len(self.facets.cells), -1)
        patch_on[facets[~is_round[electrodes]]] = electrodes[~is_round[electrodes]]
        with collectively(self._head.comm):
            if (shared := (patch_on[facets] >= 0) & (patch_on[facets] != electrodes)).any():
                piece = shared.argmax()
                first, second = self.names[electrodes[piece]], self.names[patch_on[facets[piece]]]
                raise ValueError(f"Electrodes {first} and {second} overlap: they share a scalp facet.")
