// The slice viewer. brainsprite draws its three views side by side, out of sight. Each is copied to a canvas of
// its own, so that they can stand below one another on a phone.
(async () => {
  "use strict";
  const grid = JSON.parse(document.getElementById("viewer-grid").textContent);
  const views = [...document.querySelectorAll("#viewer [data-depth]")];
  const AXES = ["X", "Y", "Z"];
  const WHEEL_STEP = 50; // pixels to a slice. A trackpad sends many small scrolls, and a mouse one large one.
  let chosen = grid.foci[0];
  await Promise.all(["viewer-slices", "viewer-overlay"].map((id) => document.getElementById(id).decode()));
  const nbSlice = { X: grid.count, Y: grid.count, Z: grid.count };
  const brain = brainsprite({
    canvas: "viewer-sheet",
    sprite: "viewer-slices",
    overlay: { sprite: "viewer-overlay", nbSlice },
    nbSlice,
    smooth: true,
    crosshair: true,
    colorCrosshair: "rgba(255, 255, 255, 0.3)",
    showLR: false, // the page letters all three views
    nanValue: true, // do not read values back from the canvas
  });

  function move(axis, slice) {
    brain.numSlice[AXES[axis]] = Math.max(0, Math.min(grid.count - 1, Math.round(slice)));
  }

  // The slice through the chosen source carries that source's coordinate, as it does elsewhere on the page.
  function level(axis, slice) {
    const middle = grid.first[axis] + grid.step * slice;
    return Math.abs(chosen[axis] - middle) <= grid.step / 2 ? chosen[axis] : middle;
  }

  function draw() {
    brain.drawAll();
    const side = brain.widthCanvas.X;
    views.forEach((view, axis) => {
      const [canvas, slice] = [view.querySelector("canvas"), brain.numSlice[AXES[axis]]];
      canvas.width = canvas.height = side;
      canvas.getContext("2d").drawImage(brain.canvas, axis * side, 0, side, side, 0, 0, side, side);
      const millimetres = String(Math.round(level(axis, slice))).replace("-", "−");
      view.querySelector("input").value = slice;
      view.querySelector("input").setAttribute("aria-valuetext", `${"xyz"[axis]} = ${millimetres} mm`);
      view.querySelector("output").value = millimetres;
    });
  }

  function goTo(focus) {
    chosen = grid.foci[focus];
    chosen.forEach((place, axis) => move(axis, (place - grid.first[axis]) / grid.step));
    draw();
  }

  views.forEach((view, axis) => {
    const [canvas, slider] = [view.querySelector("canvas"), view.querySelector("input")];
    const [across, up] = [0, 1, 2].filter((other) => other !== axis);
    function point(event) {
      const { left, bottom, width } = canvas.getBoundingClientRect();
      move(across, (grid.count * (event.clientX - left)) / width - 0.5);
      move(up, (grid.count * (bottom - event.clientY)) / width - 0.5);
      slider.focus({ preventScroll: true });
      draw();
    }
    canvas.addEventListener("click", point);
    canvas.addEventListener("mousemove", (event) => event.buttons && point(event));
    slider.addEventListener("input", () => {
      move(axis, slider.value);
      draw();
    });
    // Only a view that was clicked takes the wheel, which otherwise scrolls the page.
    let scrolled = 0;
    view.addEventListener(
      "wheel",
      (event) => {
        if (document.activeElement !== slider) return;
        event.preventDefault();
        scrolled += event.deltaMode === event.DOM_DELTA_PIXEL ? event.deltaY : WHEEL_STEP * Math.sign(event.deltaY);
        if (Math.abs(scrolled) < WHEEL_STEP) return;
        move(axis, Number(slider.value) - Math.sign(scrolled));
        scrolled = 0;
        draw();
      },
      { passive: false },
    );
  });
  for (const button of document.querySelectorAll("[data-focus]")) {
    button.addEventListener("click", () => goTo(button.dataset.focus));
  }
  document.getElementById("viewer-shows").addEventListener("change", (event) => {
    brain.overlay.opacity = Number(event.target.checked);
    brain.init();
    draw();
  });
  goTo(0);
})();
