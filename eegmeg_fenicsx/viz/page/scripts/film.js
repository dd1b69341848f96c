// The time slider. It moves the map, the topographies and the cursor of every plot against time.
(async () => {
  "use strict";
  const film = JSON.parse(document.getElementById("film-data").textContent);
  const section = document.getElementById("when");
  const [slider, play] = ["time", "play"].map((id) => document.getElementById(id));
  const pictures = [...section.querySelectorAll(".reel .marks")].map((marks) => [...marks.querySelectorAll("image")].pop());
  const strips = film.strips.map((url) => Object.assign(new Image(), { src: url }));
  const plots = [...section.querySelectorAll("[data-from]")];
  const canvas = document.createElement("canvas");
  const FRAME_MS = 80;
  let timer = null;
  await Promise.all(strips.map((strip) => strip.decode()));

  function draw() {
    const frame = Number(slider.value);
    strips.forEach((strip, index) => {
      canvas.width = canvas.height = strip.width;
      canvas.getContext("2d").drawImage(strip, 0, -frame * strip.width);
      pictures[index].setAttribute("href", canvas.toDataURL());
    });
    for (const plot of plots) {
      const share = (film.times[frame] - plot.dataset.from) / (plot.dataset.to - plot.dataset.from);
      plot.style.setProperty("--cursor", `${100 * share}%`);
    }
    for (const label of section.querySelectorAll(".now")) label.textContent = film.labels[frame];
    slider.setAttribute("aria-valuetext", film.labels[frame]);
  }

  function stop() {
    clearInterval(timer);
    timer = null;
    play.textContent = "Play";
  }

  function goTo(time) {
    const gaps = film.times.map((each) => Math.abs(each - time));
    slider.value = gaps.indexOf(Math.min(...gaps));
    stop();
    draw();
  }

  slider.addEventListener("input", () => goTo(film.times[slider.value]));
  play.addEventListener("click", () => {
    if (timer) return stop();
    if (slider.value === slider.max) slider.value = 0;
    play.textContent = "Pause";
    timer = setInterval(() => {
      slider.stepUp();
      draw();
      if (slider.value === slider.max) stop();
    }, FRAME_MS);
  });
  for (const button of section.querySelectorAll("[data-time]")) {
    button.addEventListener("click", () => goTo(button.dataset.time));
  }
  for (const plot of plots) {
    plot.addEventListener("click", (event) => {
      const { left, width } = plot.getBoundingClientRect();
      goTo(Number(plot.dataset.from) + ((plot.dataset.to - plot.dataset.from) * (event.clientX - left)) / width);
    });
  }
  draw();
  section.classList.add("playable");
})();
