// The outage that the operator has chosen: fetched, kept fresh, and named in a banner over the diagram.

import { byId, setText } from "./dom.js";
import { duration, quantity } from "./format.js";
import { unpack } from "./link.js";
import { follow, show, store, update } from "./store.js";

const AGAIN_MS = 2000;
const PATIENCE_MS = 10000;
export const POINTS = { estimate: "the estimated state", setpoints: "the setpoints" };
let choice = 0; // counts them, so that a late answer to an earlier one is dropped

async function fetchOutage(name) {
  try {
    const reply = await fetch(`outage?${new URLSearchParams({ name })}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!reply.ok) return { problem: await reply.text() };
    const { outage } = unpack(await reply.arrayBuffer());
    return outage.network_version === store.grid.version ? { ...outage, came: performance.now() } : { problem: "the network is changing" };
  } catch {
    return { problem: "the dashboard did not answer" };
  }
}

// The limit that it is `about` chooses the view and the selection; else the gravest violation, or what trips.
function reveal({ flow, tripped = [] }, { alarm, about }) {
  const worst = about ?? flow?.violations[0];
  const place = [worst, ...tripped].map((each) => each && store.grid.locate(each)).find(Boolean);
  update({ view: worst?.element === "bus" ? "voltage" : "loading" });
  if (place) show(place, alarm);
}

export async function chooseOutage(name, text, origin = {}) {
  const own = ++choice;
  const isChosen = () => own === choice && store.outage;
  update({ outage: { name, text }, view: store.view === "price" ? "loading" : store.view });
  for (let isFirst = true; isChosen(); isFirst = false) {
    const outage = await fetchOutage(name);
    if (!isChosen()) return;
    update({ outage: { name, text, ...outage } });
    if (isFirst) reveal(outage, origin);
    await new Promise((resolve) => setTimeout(resolve, AGAIN_MS));
  }
}

export function losses({ lost_load_mw: load, lost_gen_mw: generation }) {
  return [load > 0 && `${quantity(load, "MW")} of load lost`, generation > 0 && `${quantity(generation, "MW")} of generation lost`];
}

function note(outage) {
  const { problem, status, at, age_s: age, came } = outage;
  if (problem || !status) return problem ? `Not known: ${problem}` : "Solving…";
  const origin = `from ${POINTS[at]} of ${duration(age + (performance.now() - came) / 1000)} ago`;
  return [status === "unsolved" && "No power flow: the grid may collapse", ...losses(outage), origin].filter(Boolean).join(" · ");
}

export function startOutage() {
  byId("leave-outage").addEventListener("click", () => update({ outage: null }));
  follow(["outage", "link"], () => {
    const { outage } = store;
    byId("what-if").hidden = !outage;
    byId("network").classList.toggle("hypothetical", Boolean(outage));
    if (!outage) return;
    setText(byId("what-if-name"), `If this were lost: ${outage.text}`);
    setText(byId("what-if-note"), note(outage));
  });
}
