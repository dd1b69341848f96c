"""Render scenes with PyVista: `python -P renderer.py SCENES.npz IMAGES.npy`.

This runs as a process of its own, because VTK aborts where it finds no OpenGL. It imports nothing of
the package, which would start MPI.

SCENES.npz holds `NAME_points` and `NAME_triangles` of the scalp and the brain, the corners of a cubic
`box`, `cameras` (scenes, 2, 3: toward the viewer, and up), and each scene's `dots_N` and `colours_N`.
"""

import sys

import numpy as np
import pyvista

PIXELS = 480
DOT_PIXELS = 15
LOOKS = {"scalp": ("#c9ced6", 0.35), "brain": ("#b4bac4", 0.75)}


def render(source: str, target: str) -> None:
    scenes = np.load(source)
    centre, side = scenes["box"].mean(axis=0), np.ptp(scenes["box"][:, 0])
    plotter = pyvista.Plotter(off_screen=True, window_size=[PIXELS, PIXELS])
    plotter.set_background("white")
    plotter.enable_parallel_projection()
    for name, (colour, opacity) in LOOKS.items():
        if f"{name}_points" in scenes:
            surface = pyvista.PolyData.from_regular_faces(
                scenes[f"{name}_points"], scenes[f"{name}_triangles"]
            )
            plotter.add_mesh(
                surface, color=colour, opacity=opacity, smooth_shading=True, ambient=0.35, culling="back"
            )
    images = []
    for number, (toward_viewer, up) in enumerate(scenes["cameras"]):
        plotter.remove_actor("dots", render=False)
        if len(dots := scenes[f"dots_{number}"]):
            plotter.add_points(
                dots,
                name="dots",
                scalars=scenes[f"colours_{number}"],
                rgb=True,
                point_size=DOT_PIXELS,
                render_points_as_spheres=True,
                ambient=0.55,
                diffuse=0.5,
                render=False,
            )
        camera = plotter.camera
        camera.position, camera.focal_point, camera.up = centre + 4 * side * toward_viewer, centre, up
        camera.parallel_scale, camera.clipping_range = side / 2, (side, 5 * side)
        plotter.render()
        images.append(plotter.screenshot(return_img=True))
    np.save(target, np.array(images))


if __name__ == "__main__":
    render(*sys.argv[1:])
