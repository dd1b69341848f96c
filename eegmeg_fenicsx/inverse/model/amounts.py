"""Every amount that the default model assumes, with its reason. `Uncertainty` has those of each head."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Amounts:
    # How many there are in a window, on average.
    sources: float = 1.0  # one looks at a window because something may be in it
    channels: float = 0.2  # a bad channel gets past the cleaning now and then
    eyes: float = 0.1  # as does a blink or a glance
    heart: float = 0.001  # averaging removes it, unless the events follow the pulse
    muscles: float = 1.0  # if all courses were fast; only those that are count
    tense: float = 0.2  # more muscles, that are on throughout; as common as a bad channel
    monitored: float = 0.1  # more of eyes and heart, with the course of a recorded EOG or ECG
    muscle_hertz: float = 25.0  # their power lies above this, and that of evoked responses below
    unknown: float = 4.0  # patterns of any shape, if the covariance has fewer samples than directions
    background: float = 2.0  # times as many of each are part of the noise, which has dipoles of its own

    # How strong they are, as the squared norm of the field in units of the noise.
    faintest: float = 32.0  # noise alone reaches about this somewhere in a head
    louder: float = 0.7  # the odds of twice the amplitude: loud sources are rarer, but any size occurs
    background_energy: float = 0.2  # of such a dipole in each component, under a well-known covariance
    background_missed: float = 0.9  # more, times the window's independent samples over the covariance's
    drift: float = 30.0  # times that, in waves too slow for the baseline: noise grows away from it
    rhythm: float = 20.0  # times that in one octave: the brain's rhythms come from a few places
    rhythms: tuple[float, ...] = (10.0, 20.0)  # Hz; alpha and beta
    background_spread: float = 0.7  # the deviation of its logarithm; a wider law would swallow sources

    # Where they are.
    least_seen: float = 0.3  # of the median field; only a rare, large source shows where sensors see less

    # How large they are, in a cortex, and how closely they follow its normals.
    smallest_patch: float = 1e-4  # m²; anything smaller is a point
    largest_patch: float = 5e-3  # m²; a large spike has 10 to 30 cm²
    tilt: float = 0.35  # of the current along the normal, across it; MNE's default is 0.45
    foldless: float = 0.3  # the `anatomy` at which the folds are somebody else's, and normals say nothing
    foldless_skull: float = 0.6  # the `skull` above which EEG alone errs by more than a fold is wide
    even: float = 0.005  # metres over which the lead field is averaged: finer detail is the mesh's own
    folds_kept: float = 0.6  # of how a patch's normals differ from their mean; the rest is the head's error
    fold: float = 2e-4  # m² over which a normal's error is the same, so that a patch averages it out
    fold_slopes: float = 0.5  # of the patch's spread: how far from its centre those errors act
    size_blur: float = 0.8  # steps of size by which the true area differs unseen: no source is an even disc

    # The skull, where it is sampled.
    default_skull: float = 0.01  # S/m; the convention for heads with five tissues
    usual_skull: float = 0.0073  # the median of calibrated ones (Antonakakis and others, 2020)

    # How a source's field differs from the lead field's, for each unit of `anatomy` or `skull`.
    stray_reach: float = 0.022  # metres; tissues that the head lacks act like a source spread this far
    stray_share: float = 1.35  # of the field, for `anatomy` squared: the rest of that effect
    stray_misplaced: float = 1.3  # in a cortex, a misplaced head acts as a stray of this many deviations
    stray_turn: float = 0.3  # of the field, where orientations are fixed: the cortex folds between locations
    least_error: float = 0.007  # of the field; no lead field is exact between its locations
    steepness: float = 15.0  # per metre; an electrode that is 1 mm off reads about 1.5% wrong
    gain_per_skull: float = 0.6  # scalp potentials grow about as this power of the skull's conductivity
    gain_per_anatomy: float = 2.0  # CSF, which three layers lack, shunts about 40% of them
    skull_per_anatomy: float = 2.5  # a wrong thickness or CSF passes for this much of its log conductivity
    blur_per_skull: float = 0.12  # of EEG's field in a cortex, by which a wrong skull does more than move it
    breadth: float = 0.6  # of those changes of gain: they blur or sharpen the potentials too
    artefact_error: float = 0.15  # of the field; a sphere is a crude model of eyes, heart and muscles

    # How far a source's place is off in ways that leave no misfit.
    off_centre: float = 0.01  # metres for each unit of `anatomy`: a patch's centre is not its best dipole
    off_centre_meg: float = 0.015  # more for MEG alone, which is blind to a patch's radial parts
    depth_per_skull: float = 0.012  # metres by which EEG misplaces a source if the skull is off by e

    # The noise, relative to what the covariance and the baseline say.
    excess: float = 0.1  # the window has about this share more, if they are well known
    excess_spread: float = 1.5  # the scale of its logarithm, in common and for each component
    excess_tails: float = 4.0  # the degrees of freedom of that Student law: covariances are often far off
    least_level: float = 0.02  # of the mean; below it a component holds only what leaks through a filter

    # What is reported.
    patch: float = 0.025  # metres within which dipoles of one course are pieces of one source
    listed: float = 0.8  # the probability from which a source is listed, or an artefact named


AMOUNTS = Amounts()
