// What the diagram shows: the buttons that choose it, and the legend under it.

import { byId, make, press, setText } from "../dom.js";
import { FLAG_PARTS, flagBox, flaggedPoints, flagWords } from "../flags.js";
import { chooseView, follow, shownFlow, store, update } from "../store.js";

export function showScale({ legend, shades }) {
  ["name", "low", "high"].forEach((part, k) => setText(byId(`scale-${part}`), legend[k]));
  const swatches = shades.map((shade) => {
    const swatch = make("span");
    swatch.style.background = shade;
    return swatch;
  });
  byId("scale-shades").replaceChildren(...swatches);
}

// Only the flags that are in use.
function showFlags() {
  const [keys, flags] = [byId("flag-keys"), [...new Set(store.outage ? [] : flaggedPoints().map(({ flag }) => flag))]];
  if (keys.dataset.flags === flags.join()) return;
  keys.dataset.flags = flags.join();
  keys.replaceChildren(...flags.map((flag) => make("span", "key key-flag", flagBox(flag), flagWords(flag))));
}

function showChoices() {
  const { grid, estimate, meters, outage, view, inKv } = store;
  press(byId("views"), "view", view);
  press(byId("sources"), "source", outage ? "" : estimate && shownFlow() === estimate ? "estimate" : "state");
  // When an estimate fails the buttons stay, to show that the diagram has gone over to the model.
  byId("sources").hidden = !meters?.note;
  byId("sources").firstElementChild.disabled = !estimate;
  byId("units").hidden = !grid?.hasAnyKv;
  byId("units").ariaPressed = String(inKv);
}

// Only the model has prices.
export function chooseSource(source) {
  update({ source, outage: null, view: source === "estimate" && store.view === "price" ? "voltage" : store.view });
}

export const toggleUnits = () => update({ inKv: !store.inKv });

export function startLegend() {
  for (const each of byId("views").children) each.addEventListener("click", () => chooseView(each.dataset.view));
  for (const each of byId("sources").children) each.addEventListener("click", () => chooseSource(each.dataset.source));
  byId("units").addEventListener("click", toggleUnits);
  follow(["grid", "state", "estimate", "meters", "outage", "view", "source", "inKv"], showChoices);
  follow([...FLAG_PARTS, "outage"], showFlags);
}
