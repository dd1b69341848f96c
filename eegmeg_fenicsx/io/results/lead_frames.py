"""A lead field's frame: the mesh's, or the head frame of its recording."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from eegmeg_fenicsx.anatomy.frames import (
    HEAD,
    MESH,
    MNI,
    NOSE_FIRST,
    SCANNER_RAS,
    SURFACE_RAS,
    UNKNOWN,
    Frames,
)
from eegmeg_fenicsx.core.arrays import Floats, transformed
from eegmeg_fenicsx.core.parallel import from_root
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.io.atomic import PathLike
from eegmeg_fenicsx.io.heads.mri_file import tied_to_mri
from eegmeg_fenicsx.io.results.foreign_frames import as_the_mri_tells
from eegmeg_fenicsx.lead_field import LeadField


def head_to_mesh(lead: LeadField) -> Floats:
    """Return the transform between the two frames; the identity if the lead field knows only one."""
    return np.array(lead.metadata.get("head_to_mesh", np.eye(4)), np.float64)


def placed_in_mesh(lead: LeadField, head_to_mesh: Floats) -> LeadField:
    """Record how the head frame lies in the frame of a lead field that was just computed."""
    frames = lead.frames
    if frames.own == HEAD:  # a mesh in the head frame of one session, which need not be this one
        frames = Frames(MESH, frames.known)
    frames = frames.linked(HEAD, np.linalg.inv(head_to_mesh)).linked(MESH, np.eye(4))
    return replace(lead, metadata={**lead.metadata, **described("mesh", head_to_mesh, frames)})


def described(frame: str, head_to_mesh: Floats, frames: Frames) -> dict[str, Any]:
    """Return the entries of a lead field's metadata that say where its positions are."""
    return {"frame": frame, "head_to_mesh": head_to_mesh.tolist(), "frames": frames.to_json()}


def stored_frames(metadata: Mapping[str, Any]) -> Frames:
    """Return the frames in a file's metadata. Format version 1 gives at most the head frame."""
    if "frames" in metadata or "head_to_mesh" not in metadata:
        return Frames.from_json(metadata.get("frames"))
    matrix = np.array(metadata["head_to_mesh"], np.float64)
    if metadata.get("frame") == "head":
        return Frames(HEAD, {MESH: matrix})
    return Frames(UNKNOWN, {MESH: np.eye(4), HEAD: np.linalg.inv(matrix)})


def with_mri(lead: LeadField, mri: PathLike, scalp: Surface | None = None) -> LeadField:
    """Add what the head's MRI tells of its frames. `scalp` is in the mesh's frame. Collective."""
    frames = stored_frames(lead.metadata)
    if "origin" not in lead.metadata:  # another program made it
        frames = from_root(lead.comm, lambda: as_the_mri_tells(frames, lead.positions, mri))
        lead = replace(lead, metadata={**lead.metadata, "frames": frames.to_json()})
    to_mesh = head_to_mesh(lead) if lead.metadata.get("frame") == "head" else np.eye(4)
    in_mesh = frames.moved(to_mesh, UNKNOWN)
    # The mesh's own frame is the one that it reaches by the identity.
    same = [name for name, matrix in in_mesh.known.items() if np.allclose(matrix, np.eye(4), atol=1e-6)]
    own = next((name for name in (SURFACE_RAS, SCANNER_RAS, MNI, NOSE_FIRST) if name in same), UNKNOWN)
    points = None if scalp is None else scalp.points
    tied = from_root(lead.comm, lambda: tied_to_mri(replace(in_mesh, own=own), mri, points))
    for name in (SURFACE_RAS, SCANNER_RAS, MNI):
        if frames.matrix(name) is None and (matrix := tied.matrix(name)) is not None:
            frames = frames.linked(name, matrix @ to_mesh)
    return replace(lead, metadata={**lead.metadata, "frames": frames.to_json()})


def in_head_frame(lead: LeadField, to_other_head_frame: Floats | None = None) -> LeadField:
    """Express positions and dipoles' components in the head frame, or in another. Not collective."""
    if "head_to_mesh" not in lead.metadata and to_other_head_frame is None:
        return lead
    further = np.eye(4) if to_other_head_frame is None else to_other_head_frame
    matrix = further if lead.metadata.get("frame") == "head" else further @ np.linalg.inv(head_to_mesh(lead))
    turn = matrix[:3, :3]

    def turned(gain: Floats) -> Floats:
        stays = lead.components != 3 or np.array_equal(turn, np.eye(3))
        return gain if stays else (gain.reshape(-1, 3) @ turn.T).reshape(gain.shape)

    to_mesh = head_to_mesh(lead) @ np.linalg.inv(further)
    frames = stored_frames(lead.metadata).moved(matrix, HEAD).linked(MESH, to_mesh)
    return replace(
        lead,
        local=turned(lead.local),
        skull_slope=None if lead.skull_slope is None else turned(lead.skull_slope),
        positions=transformed(matrix, lead.positions),
        orientations=None if lead.orientations is None else lead.orientations @ turn.T,
        metadata={**lead.metadata, **described("head", to_mesh, frames)},
    )
