// Small plots of the recent past. A gap in a line is a time with no data.

import { blank, byId, colour, font, make, setText } from "../dom.js";
import { brief, duration, number } from "../format.js";
import { follow, store } from "../store.js";

const SERIES = [
  { key: "load_mw", title: "Load", unit: "MW" },
  { key: "cost", title: "Cost", unit: "$/h" },
  { key: "losses_mw", title: "Losses", unit: "MW" },
  { key: "tick_ms", title: "Tick time", unit: "ms", fromZero: true },
];
const SPANS = [60, 120, 300, 600, 900]; // seconds: the shortest that holds the history is shown
const LEAST_RANGE = 0.01; // of the value: a steady quantity should look steady
const [TOP, RIGHT, BOTTOM] = [9, 10, 18]; // pixels around the plot

// Round values that enclose the data, and the decimals that tell them apart.
function axis(values, fromZero) {
  const [least, most] = [fromZero ? 0 : Math.min(...values), Math.max(...values)];
  const range = Math.max(most - least, LEAST_RANGE * Math.abs(most)) || 1;
  const step = 10 ** Math.floor(Math.log10(range / 1.5));
  const spare = fromZero ? 0 : (range - (most - least)) / 2;
  const [low, high] = [Math.floor((least - spare) / step) * step, Math.ceil((most + spare) / step) * step];
  return { low, high: Math.max(high, low + step), digits: Math.max(0, -Math.floor(Math.log10(step))) };
}

function draw({ key, unit, fromZero }, plot, canvas, readout, pointerLeft) {
  const { clientWidth: width, clientHeight: height } = plot;
  const context = blank(canvas, width, height);
  const { age_s: ages = [], [key]: values = [] } = store.trends ?? {};
  const known = values.filter(Number.isFinite);
  if (!known.length) return setText(readout, "–");

  const { low, high, digits } = axis(known, fromZero);
  const span = SPANS.find((seconds) => seconds >= ages[0]) ?? SPANS.at(-1);
  Object.assign(context, { font: font(10), fillStyle: colour("soft-ink"), textBaseline: "middle" });
  const left = 14 + Math.max(...[low, high].map((value) => context.measureText(number(value, digits)).width));
  const x = (age) => width - RIGHT - (age / span) * (width - RIGHT - left);
  const y = (value) => TOP + ((high - value) / (high - low)) * (height - TOP - BOTTOM);

  context.textAlign = "left";
  context.fillText(`−${span / 60} min`, left, height - BOTTOM / 2);
  context.textAlign = "right";
  context.fillText("now", width - RIGHT, height - BOTTOM / 2);
  for (const value of [low, high]) context.fillText(number(value, digits), left - 5, y(value));
  context.fillStyle = colour("rule");
  for (const value of [low, high]) context.fillRect(left, Math.round(y(value)), width - RIGHT - left, 1);

  context.beginPath();
  values.forEach((value, k) => {
    if (!Number.isFinite(value) || ages[k] > span) return;
    if (Number.isFinite(values[k - 1])) context.lineTo(x(ages[k]), y(value));
    else context.moveTo(x(ages[k]), y(value));
  });
  Object.assign(context, { strokeStyle: colour("soft-ink"), lineWidth: 1.5, lineJoin: "round" });
  context.stroke();

  const pointed = pointerLeft === null ? -1 : ages.findIndex((age) => x(age) >= pointerLeft);
  const k = pointed < 0 ? values.length - 1 : pointed;
  const reading = `${values[k] < 100 ? brief(values[k]) : number(values[k])} ${unit}`;
  const when = pointed < 0 ? "" : `, ${duration(ages[k])} ago`;
  setText(readout, Number.isFinite(values[k]) ? reading + when : "–");
  context.beginPath();
  context.arc(x(ages[k]), y(values[k]), 2.5, 0, 2 * Math.PI);
  context.fillStyle = colour("ink");
  context.fill();
}

export function startTrends() {
  for (const series of SERIES) {
    const [readout, canvas] = [make("output"), make("canvas")];
    const plot = make("div", "plot", canvas);
    const panel = make("div", "panel trend", make("div", "", make("h2", "", series.title), readout), plot);
    panel.id = `trend-${series.key}`;
    readout.ariaLive = "off";
    byId("trends").append(panel);
    let pointerLeft = null;
    const render = () => draw(series, plot, canvas, readout, pointerLeft);
    const point = (left) => {
      pointerLeft = left;
      render();
    };
    plot.addEventListener("pointermove", (event) => point(event.offsetX));
    plot.addEventListener("pointerleave", () => point(null));
    new ResizeObserver(render).observe(plot);
    follow(["trends"], render);
  }
}
