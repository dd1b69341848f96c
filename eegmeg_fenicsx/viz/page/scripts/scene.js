// The 3-D view. It draws on a plain canvas, so it also works where WebGL is switched off.
"use strict";
const scene = JSON.parse(document.getElementById("scene-data").textContent);
const canvas = document.getElementById("scene");
const showSensors = document.getElementById("show-sensors");
const pen = canvas.getContext("2d");
const glass = document.createElement("canvas");
const SIZE = 1200;
const GLASS_SIZE = 600;
const DEGREE = Math.PI / 180;
canvas.width = canvas.height = SIZE;
glass.width = glass.height = GLASS_SIZE;

// Start on the side of the strongest source.
let yaw = scene.foci[0] < 0 ? -65 : 65;
let pitch = 18;
let waiting = false;

// Turn flat [x, y, z, ...] coordinates into [right, up, toward the viewer].
function turned(flat) {
  const [sy, cy, sp, cp] = [Math.sin(yaw * DEGREE), Math.cos(yaw * DEGREE), Math.sin(pitch * DEGREE), Math.cos(pitch * DEGREE)];
  return Array.from({ length: flat.length / 3 }, (_, i) => {
    const [x, y, z] = flat.slice(3 * i, 3 * i + 3);
    const near = x * sy - y * cy;
    return [x * cy + y * sy, z * cp - near * sp, z * sp + near * cp];
  });
}

function projected(flat, size = SIZE) {
  const scale = (0.94 * size) / scene.side;
  return turned(flat).map(([x, y, depth]) => [size / 2 + scale * x, size / 2 - scale * y, depth]);
}

// Glass darkens toward its rim and away from the light. Of each surface, only the nearest part shows.
function addGlass(darkness, surface, density) {
  const points = projected(surface.points, GLASS_SIZE);
  const shades = turned(surface.normals).map(
    ([x, y, z]) => density * (0.45 + 1.6 * (1 - Math.abs(z) / 100) ** 2 + (0.25 * x - 0.35 * y) / 100),
  );
  const shade = new Float32Array(darkness.length);
  const nearest = new Float32Array(darkness.length).fill(-Infinity);
  for (let t = 0; t < surface.triangles.length; t += 3) {
    const [i, j, k] = [surface.triangles[t], surface.triangles[t + 1], surface.triangles[t + 2]];
    const [[ax, ay, depth], [bx, by], [cx, cy]] = [points[i], points[j], points[k]];
    const area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax);
    if (area >= 0) continue;
    const [left, right] = [Math.max(0, Math.ceil(Math.min(ax, bx, cx))), Math.min(GLASS_SIZE - 1, Math.max(ax, bx, cx))];
    const [top, bottom] = [Math.max(0, Math.ceil(Math.min(ay, by, cy))), Math.min(GLASS_SIZE - 1, Math.max(ay, by, cy))];
    for (let y = top; y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const u = ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) / area;
        const v = ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) / area;
        const pixel = y * GLASS_SIZE + x;
        if (u >= 0 && v >= 0 && u + v <= 1 && depth > nearest[pixel]) {
          nearest[pixel] = depth;
          shade[pixel] = shades[i] * (1 - u - v) + shades[j] * u + shades[k] * v;
        }
      }
    }
  }
  shade.forEach((value, pixel) => (darkness[pixel] += value));
}

function drawHead() {
  const darkness = new Float32Array(GLASS_SIZE * GLASS_SIZE);
  for (const [name, surface] of Object.entries(scene.surfaces)) addGlass(darkness, surface, name === "scalp" ? 0.2 : 0.26);
  const image = new ImageData(GLASS_SIZE, GLASS_SIZE);
  const { data } = image;
  for (let i = 0; i < darkness.length; i++) {
    data[4 * i] = 52;
    data[4 * i + 1] = 68;
    data[4 * i + 2] = 98;
    data[4 * i + 3] = (255 * darkness[i]) / (1 + darkness[i]);
  }
  glass.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(glass, 0, 0, SIZE, SIZE);
}

function discs(points, radius, colour, opacity = 1) {
  pen.beginPath();
  for (const [x, y] of points) {
    pen.moveTo(x + radius, y);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  }
  Object.assign(pen, { fillStyle: colour, globalAlpha: opacity });
  pen.fill();
  pen.globalAlpha = 1;
}

function label(text, x, y, colour, pixels) {
  Object.assign(pen, { font: `600 ${pixels}px sans-serif`, textAlign: "center", textBaseline: "middle" });
  Object.assign(pen, { fillStyle: colour, strokeStyle: "white", lineWidth: 7, lineJoin: "round" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function drawCompass() {
  const [x, y] = [110, SIZE - 110];
  turned([1, 0, 0, 0, 1, 0, 0, 0, 1]).forEach(([right, up], axis) => {
    Object.assign(pen, { strokeStyle: "#8a93a1", lineWidth: 3 });
    pen.stroke(new Path2D(`M ${x} ${y} l ${55 * right} ${-55 * up}`));
    label("RAS"[axis], x + 80 * right, y - 80 * up, "#5a6473", 34);
  });
}

function draw() {
  waiting = false;
  pen.clearRect(0, 0, SIZE, SIZE);
  drawHead();
  for (const group of showSensors?.checked ? scene.sensors : []) {
    const points = projected(group.points);
    discs(points.filter((point) => point[2] < 0), 6, group.colour, 0.2);
    discs(points.filter((point) => point[2] >= 0), 7, group.colour, 0.8);
  }
  const radius = Math.max(7, (0.5 * scene.spacing * SIZE) / scene.side);
  discs(projected(scene.regions.points), 1.5 * radius + 3, scene.regions.colour, 0.4);
  projected(scene.current.points).forEach((point, i) => discs([point], radius, `rgb(${scene.current.colours[i]})`));
  for (const [x, y] of projected(scene.truth.points)) label("+", x, y, scene.truth.colour, 56);
  projected(scene.foci).forEach(([x, y, depth], i) => {
    if (depth > -0.1 * scene.side) label(String(i + 1), x + 42, y - 42, "#1c2430", 40);
    else label(`${i + 1}, far side`, x + 42, y - 56, "#5a6473", 34);
  });
  drawCompass();
}

function turnTo(newYaw, newPitch) {
  [yaw, pitch] = [newYaw, Math.max(-90, Math.min(90, newPitch))];
  if (!waiting) requestAnimationFrame(draw);
  waiting = true;
}

let last = null;
canvas.addEventListener("pointerdown", (event) => {
  canvas.setPointerCapture(event.pointerId);
  last = event;
});
canvas.addEventListener("lostpointercapture", () => (last = null));
canvas.addEventListener("pointermove", (event) => {
  if (!last) return;
  turnTo(yaw - (event.clientX - last.clientX) / 2, pitch + (event.clientY - last.clientY) / 2);
  last = event;
});
canvas.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: [10, 0], ArrowRight: [-10, 0], ArrowUp: [0, -10], ArrowDown: [0, 10] }[event.key];
  if (!step) return;
  event.preventDefault();
  turnTo(yaw + step[0], pitch + step[1]);
});
for (const button of document.querySelectorAll("[data-yaw]")) {
  button.addEventListener("click", () => turnTo(Number(button.dataset.yaw), Number(button.dataset.pitch)));
}
showSensors?.addEventListener("change", draw);
draw();
