// Lines over the last minutes, from one sample a second.

import { duration, element } from "./text.js";

const WIDTH = 300;
const HEIGHT = 100;
const SECONDS_MIN = 60;

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

/** The next round number, in units of a power of `base`. */
function ceiling(peak, base) {
  const unit = base ** Math.floor(Math.log(peak) / Math.log(base));
  return unit * [1, 2, 5, 10, 20, 50, 100, 200, 500, base].find((step) => step * unit >= peak);
}

/** A second without a value leaves a gap; a lone value is a dot. */
function line(values, span, top) {
  const step = (value, at) => {
    if (value === null) return "";
    const x = WIDTH * (1 - (values.length - 1 - at) / span);
    const point = `${x.toFixed(1)} ${(HEIGHT * (1 - value / top)).toFixed(1)}`;
    return at && values[at - 1] !== null ? `L${point}` : `M${point}h0`;
  };
  return values.map(step).join("");
}

/** `series` has the samples' fields by name, and `least` is the lowest top of the scale. */
export function chart({ title, series, write, least, base = 1000 }, samples) {
  const lines = Object.entries(series).map(([name, field], at) => {
    return { name, tone: `series-${at}`, values: samples.map((sample) => sample[field]) };
  });
  const top = ceiling(Math.max(least, ...lines.flatMap(({ values }) => values)), base);
  const span = Math.max(SECONDS_MIN, samples.length);
  const plot = shape("svg", {
    class: "plot",
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${title} over the last ${duration(span)}`,
  });
  const grid = [0, HEIGHT / 2, HEIGHT].map((y) => `M0 ${y}H${WIDTH}`).join("");
  // A red line along the floor would look like trouble.
  const drawn = lines.filter(({ values }, at) => at === 0 || values.some(Boolean));
  plot.append(
    shape("path", { class: "grid", d: grid }),
    ...drawn.map(({ tone, values }) => shape("path", { class: tone, d: line(values, span, top) })).reverse(),
  );
  const reading = ({ name, tone, values }) => {
    const latest = values.at(-1) ?? null;
    const label = element("span", "quiet", element("i"), name);
    return element("div", tone, label, element("b", "", latest === null ? "–" : write(latest)));
  };
  return [
    element("div", "heading", element("h2", "", title), element("span", "quiet", "this node")),
    element("div", "readings", lines.map(reading)),
    element("div", "axis", write(top)),
    plot,
    element("div", "axis", element("span", "", `${duration(span)} ago`), element("span", "", "now")),
  ];
}
