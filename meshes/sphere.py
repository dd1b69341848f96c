"""Write the four spheres of the accuracy benchmark to meshes/sphere.vtu, which `read_head` reads."""

from pathlib import Path

import eegmeg_fenicsx as em

head = em.sphere_head([0.078, 0.080, 0.086, 0.092], [0.33, 1.0, 0.0042, 0.33])
em.write_paraview(Path(__file__).with_suffix(".vtu"), head)
