"""The default model's noise and head errors, as a whitened problem for the paper's estimators."""

from dataclasses import dataclass

import numpy as np

from eegmeg_fenicsx.core.arrays import Floats
from eegmeg_fenicsx.inverse.findings import Findings, quick_findings
from eegmeg_fenicsx.inverse.noise.whitening import inverse_root
from eegmeg_fenicsx.inverse.posterior.members import typical_member
from eegmeg_fenicsx.inverse.problem import CheckedInput, WhitenedProblem
from eegmeg_fenicsx.inverse.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Calibration:
    """A problem whose noise is white in fact.

    Attributes:
        problem: The problem, with a window reduced to its sources' courses.
        sensitivities: The mean squared norm of each location's columns, with a floor.
        theta: Each location's variance, which is zero except at the listed sources.
    """

    problem: WhitenedProblem
    sensitivities: Floats
    theta: Floats


def calibrate(findings: Findings, keep_noise: bool = False) -> Calibration:
    """With `keep_noise`, the given noise and all samples stay, and gain the head's errors. Collective."""
    model, members = findings.model, findings.members
    own, times = model.given.lead.components, model.series.shape[1]
    typical = [typical_member(members, chosen) for chosen in findings.labels]
    errors = np.zeros((len(model.series),) * 2)
    for place, weights, course in typical:
        fields = model.places.fields[place].astype(float)
        if len(model.places.by_skull):  # the lead field keeps its own skull here
            fields = np.r_[fields, model.head.skull * weights[None] @ model.places.by_skull[place]]
        # What the source's own moment can absorb is no error, or it would swallow the signal.
        beyond = np.eye(len(errors)) - np.linalg.pinv(fields[:own], rcond=0.1) @ fields[:own]
        errors += (
            course
            @ course
            * beyond
            @ (fields[own:].T @ fields[own:] + np.diag(model.places.errors[place]))
            @ beyond
        )

    if keep_noise:
        root = inverse_root(np.eye(len(errors)) + errors)
        data = series = root @ model.series
    else:
        courses = np.reshape(
            [course for *_, course in typical] or np.eye(len(model.components))[0], (-1, len(members.rest))
        )
        courses = np.linalg.svd(courses, full_matrices=False)[2]
        root = inverse_root(np.diag(np.mean(courses**2 @ members.variances, axis=0)) + errors)
        cleaned = model.series - members.rest.T @ model.components
        data = root @ cleaned @ (courses @ model.components).T
        root *= np.sqrt(times / len(courses))  # so θ is the variance of one sample
        series = root @ cleaned
        data = series if times == 1 else data
    problem = WhitenedProblem(model.given.gain(root @ model.space.whitener), data, series)

    theta = np.zeros(problem.gain.count)
    for place, weights, course in typical:
        size = (
            np.linalg.norm(model.places.moments[place], 2) * np.linalg.norm(weights) * np.linalg.norm(course)
        )
        theta[model.places.locations[place]] += size**2 / (own * times)
    sensitivities = problem.gain.sensitivities()
    # Without a floor, locations that the sensors hardly see would be given enormous currents.
    floor = 0.05 * np.median(sensitivities[sensitivities > 0])
    return Calibration(problem, np.maximum(sensitivities, floor), theta)


def problem_as_given(
    given: CheckedInput, amounts: Uncertainty, known: Floats | None = None
) -> WhitenedProblem:
    """Return the problem for a user's own prior: their noise, and the head's errors if there are any."""
    if not (amounts.skull or amounts.anatomy or amounts.electrode):
        return given.problem(known)
    return calibrate(quick_findings(given, amounts, known=known), keep_noise=True).problem
