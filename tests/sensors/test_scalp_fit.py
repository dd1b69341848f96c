from dataclasses import replace

import numpy as np
import pytest
from exact import spread

from eegmeg_fenicsx.core.arrays import transformed
from eegmeg_fenicsx.head.geometry import Surface
from eegmeg_fenicsx.sensors.scalp_fit import SAME_SIZE, Evidence, fit_scalp

RADII = np.array([0.075, 0.1, 0.09])
FIDUCIALS = RADII * np.array([[-0.92, 0, -0.39], [0, 0.96, -0.28], [0.92, 0, -0.39]])


@pytest.fixture(scope="module")
def scalp():
    from scipy.spatial import ConvexHull

    points = spread(3000)
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Surface(RADII * points, triangles)


def above_the_scalp(count, heights):
    """Return points over the top of the ellipsoid. The right transform is the identity."""
    directions = spread(2 * count)
    directions = directions[directions[:, 2] > 0]
    normals = directions / RADII
    return RADII * directions + heights * normals / np.linalg.norm(normals, axis=1, keepdims=True)


@pytest.mark.parametrize(("kind", "height"), [("electrodes", 0.006), ("shape", 0.003)])
def test_points_that_stand_above_the_scalp_do_not_sink_the_sensors(scalp, kind, height):
    evidence = replace(Evidence(fiducials=(FIDUCIALS, FIDUCIALS)), **{kind: above_the_scalp(60, height)})
    fit = fit_scalp(scalp, np.zeros(3), evidence, SAME_SIZE)
    assert np.linalg.norm(fit.matrix[:3, 3]) < 0.001


def test_the_doubt_is_the_size_of_the_errors(scalp):
    rng, shifts, stated = np.random.default_rng(0), [], []
    for _ in range(30):
        electrodes = above_the_scalp(20, rng.uniform(0, 0.007)) + 0.002 * rng.standard_normal((20, 3))
        marks = FIDUCIALS + 0.003 * rng.standard_normal((3, 3))
        evidence = Evidence(electrodes=electrodes, fiducials=(marks, FIDUCIALS))
        fit = fit_scalp(scalp, np.zeros(3), evidence, SAME_SIZE)
        shifts.append(transformed(fit.matrix, np.zeros((1, 3))))
        stated.append(fit.shift)
    assert 0.5 < np.sqrt(np.mean(np.square(shifts)) / np.mean(np.square(stated))) < 1.4
