// Save a figure as SVG or PNG. Its titles, key and colour bar are HTML, so they are redrawn where they stand.
(() => {
  "use strict";
  const MARGIN = 16;
  const PNG_ZOOM = 3;

  function element(name, attributes, ...children) {
    const made = document.createElementNS("http://www.w3.org/2000/svg", name);
    for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
    made.append(...children);
    return made;
  }

  function boxOf(node) {
    const { x, y, width, height } = node.getBoundingClientRect();
    return { x, y, width, height };
  }

  async function loaded(url) {
    const image = Object.assign(new Image(), { src: url });
    await image.decode();
    return image;
  }

  function painted(image) {
    const canvas = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
    canvas.getContext("2d").drawImage(image, 0, 0);
    return canvas.toDataURL();
  }

  // One <text> for each line, as the browser has wrapped them.
  function lines(node) {
    const style = getComputedStyle(node.parentElement);
    const upright = style.writingMode === "horizontal-tb";
    const [range, found] = [document.createRange(), []];
    for (let index = 0; index < node.length; index++) {
      range.setStart(node, index);
      range.setEnd(node, index + 1);
      const [box, last] = [range.getBoundingClientRect(), found.at(-1)];
      if (last && (!upright || box.top < last.top + box.height / 2)) last.text += node.data[index];
      else if (node.data[index].trim()) found.push({ text: node.data[index], start: index, top: box.top });
    }
    return found.map(({ text, start }) => {
      range.setStart(node, start);
      range.setEnd(node, start + text.trimEnd().length);
      const { x, y, width, height } = range.getBoundingClientRect();
      const transform = `translate(${x + width / 2} ${y + height / 2}) rotate(${upright ? 0 : -90})`;
      const font = { "font-size": style.fontSize, "font-weight": style.fontWeight, fill: style.color };
      return element("text", { transform, y: 0.35 * parseFloat(style.fontSize), ...font }, text.trim());
    });
  }

  function swatch(node) {
    const [style, box] = [getComputedStyle(node), boxOf(node)];
    const stroke = { stroke: style.borderTopColor, "stroke-width": style.borderTopWidth };
    if (style.borderTopStyle === "dashed") stroke["stroke-dasharray"] = "5 4";
    if (node.matches(".line")) return element("path", { d: `M${box.x} ${box.y + 1}h${box.width}`, ...stroke });
    const fill = node.matches(".ring") ? "none" : style.backgroundColor;
    const rx = style.borderTopLeftRadius === "50%" ? box.width / 2 : 0;
    return element("rect", { ...box, ...stroke, rx, fill, opacity: style.opacity });
  }

  function colourBar(node) {
    const colours = getComputedStyle(node).backgroundImage.match(/rgb\(.*?\)/g);
    const stops = colours.map((colour, i) => element("stop", { offset: i / (colours.length - 1), "stop-color": colour }));
    return [element("linearGradient", { id: "bar" }, ...stops), element("rect", { ...boxOf(node), fill: "url(#bar)" })];
  }

  // The page stretches a panel's marks but not their strokes, which few programs can do. So this moves the points.
  function unstretched(svg) {
    const [copy, box] = [svg.cloneNode(true), boxOf(svg.parentElement)];
    const marks = copy.querySelector("[viewBox]");
    const [across, down] = [box.width, box.height].map((side) => side / marks.viewBox.baseVal.width);
    const moved = (_, x, y) => `${+(across * x).toFixed(3)} ${+(down * y).toFixed(3)}`;
    for (const path of marks.querySelectorAll("path")) {
      path.setAttribute("d", path.getAttribute("d").replace(/(-?\d+) (-?\d+)/g, moved));
      path.removeAttribute("vector-effect");
    }
    for (const image of marks.querySelectorAll("image")) {
      image.setAttribute("transform", `scale(${across} ${down}) ${image.getAttribute("transform")}`);
    }
    marks.removeAttribute("viewBox");
    for (const [key, value] of Object.entries(box)) copy.setAttribute(key, value);
    return copy;
  }

  function redrawn(node) {
    if (node.nodeType === Node.TEXT_NODE) return lines(node);
    if (node.matches(".save, input")) return [];
    if (node.matches("i")) return [swatch(node)];
    if (node.matches(".scale > div")) return colourBar(node);
    if (node.matches("canvas")) return [element("image", { ...boxOf(node), href: node.toDataURL() })];
    if (node.matches("svg")) return [unstretched(node)];
    return [...node.childNodes].flatMap(redrawn);
  }

  async function asSvg(figure, zoom) {
    figure.classList.add("saving"); // shows the captions that the page leaves to its text
    const [box, parts] = [boxOf(figure), redrawn(figure)];
    figure.classList.remove("saving");
    const view = { x: box.x - MARGIN, y: box.y - MARGIN, width: box.width + 2 * MARGIN, height: box.height + 2 * MARGIN };
    const size = { width: Math.round(zoom * view.width), height: Math.round(zoom * view.height) };
    const font = { "font-family": getComputedStyle(figure).fontFamily, "text-anchor": "middle" };
    const svg = element("svg", { ...size, ...font, viewBox: Object.values(view).join(" ") });
    svg.append(element("rect", { ...view, fill: "white" }), ...parts.filter((part) => part.tagName !== "text"));
    svg.append(...parts.filter((part) => part.tagName === "text"));
    // Drawing programs read neither WebP nor, if they are old, a plain href.
    for (const image of svg.querySelectorAll("image")) {
      image.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", painted(await loaded(image.getAttribute("href"))));
      image.removeAttribute("href");
    }
    return `data:image/svg+xml;charset=utf-8,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
  }

  async function save(figure, format) {
    const svg = await asSvg(figure, format === "png" ? PNG_ZOOM : 1);
    const href = format === "png" ? painted(await loaded(svg)) : svg;
    const words = `${document.title} ${figure.querySelector("figcaption").textContent}`.toLowerCase();
    const name = (words.match(/[\p{L}\p{N}]+|−/gu) ?? ["figure"]).join("-").replaceAll("−", "minus").slice(0, 120);
    Object.assign(document.createElement("a"), { href, download: `${name}.${format}` }).click();
  }

  for (const button of document.querySelectorAll("[data-saves]")) {
    button.addEventListener("click", () => save(button.closest("figure"), button.dataset.saves));
  }
})();
