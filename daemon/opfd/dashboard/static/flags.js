// What is unusual about an element, beside its alarms: a bad or missing reading, a fixed control, an override.

import { colour, font, make } from "./dom.js";
import { store } from "./store.js";

// Each has a sign as well as a colour. The style sheet draws the same ones in the lists and the legend.
const SIGNS = { bad: "!", missing: "?", manual: "M", stuck: "N", override: "O" };
const WORDS = { bad: "Bad reading", missing: "No reading", manual: "Manual", stuck: "Not following", override: "Override" };
export const FLAG_PARTS = ["meters", "imposed"];

// Points, each with its `flag`; the rarer and graver kinds first.
export function flaggedPoints() {
  const { fixed = [], overrides = [] } = store.imposed ?? {};
  const { bad = [], missing = [] } = store.meters ?? {};
  const as = (flag, points) => points.map((point) => ({ ...point, flag }));
  return [
    ...as("stuck", fixed.filter(({ cause }) => cause !== "manual")),
    ...as("manual", fixed.filter(({ cause }) => cause === "manual")),
    ...as("override", overrides.filter(({ column, value }) => column !== "manual" || !value)),
    ...as("bad", bad),
    ...as("missing", missing),
  ];
}

export const isOfMeter = (flag) => flag === "bad" || flag === "missing";

export const flagWords = (flag) => WORDS[flag];

// Shows a flag in `element`, which `flagBox` made, or hides it.
export function setFlag(element, flag) {
  element.hidden = !flag;
  if (!flag || element.dataset.flag === flag) return;
  element.dataset.flag = flag;
  Object.assign(element, { textContent: SIGNS[flag], title: WORDS[flag], ariaLabel: WORDS[flag] });
}

export function flagBox(flag = null) {
  const element = Object.assign(make("i", "flag"), { role: "img" });
  setFlag(element, flag);
  return element;
}

export function paintFlag(context, x, y, radius, flag) {
  const ink = colour(isOfMeter(flag) ? "meter" : "ink");
  const isHollow = flag === "missing" || flag === "override";
  context.beginPath();
  context.roundRect(x - radius, y - radius, 2 * radius, 2 * radius, radius / 3);
  Object.assign(context, { fillStyle: isHollow ? colour("raised") : ink, strokeStyle: ink, lineWidth: 1.2 });
  context.fill();
  context.stroke();
  if (radius < 5) return;
  Object.assign(context, { font: font(1.5 * radius, 700), textAlign: "center", textBaseline: "middle" });
  context.fillStyle = isHollow ? ink : colour("raised");
  context.fillText(SIGNS[flag], x, y + 0.6);
}
