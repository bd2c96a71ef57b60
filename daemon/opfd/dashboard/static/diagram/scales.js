// The three views. Each says what shade and label a bus or a branch gets, and what its legend reads.
// The shades are muted on purpose: a value within its limits is never abnormal.

import { branchText, busText, voltageUnit } from "../facts.js";
import { brief } from "../format.js";
import { shownLimits } from "../store.js";
import { clamp } from "./camera.js";

const LOW_TO_HIGH = ["#8a6a45", "#a98f70", "#c8b8a3", "#e4ded5", "#fafafa", "#d3dce5", "#a6b8ca", "#7590ab", "#45678a"];
const LIGHT_TO_DARK = ["#d9e0e7", "#c4cfda", "#aebdcc", "#97aabe", "#8097af", "#69839e", "#536f8d", "#3d5978", "#27405e"];
const LOADING = ["#c5cbd1", "#b8c0c8", "#a9b3be", "#98a5b2", "#8595a6", "#708398", "#597089", "#405975", "#223a56"];
const FLAT_PRICES = 0.02; // of their level: a smaller spread is rounding, and should look flat
const FENCE = 2; // spreads of the middle half of the prices, beyond which a price is off the scale
const ORDINARY_BAND = [0.9, 1.1]; // per unit, for a bus that has no voltage limits

const shadeOf = (share, shades) => clamp(Math.floor(share * shades.length) || 0, 0, shades.length - 1);

function voltage({ outage }, flow) {
  const { vm_min_pu: low, vm_max_pu: high } = shownLimits().buses;
  const { vm_pu: vm } = flow.buses;
  const share = (row) => {
    const [least, most] = Number.isFinite(high[row] - low[row]) ? [low[row], high[row]] : ORDINARY_BAND;
    return most > least ? (vm[row] - least) / (most - least) : 0.5;
  };
  return {
    legend: [`Voltage, ${voltageUnit()}`, `lower${outage ? " emergency" : ""} limit`, "upper limit"],
    shades: LOW_TO_HIGH,
    busShade: (row) => (Number.isNaN(vm[row]) ? -1 : shadeOf(share(row), LOW_TO_HIGH)),
    busText: (row) => (Number.isNaN(vm[row]) ? "unseen" : busText(flow, row).replace(` ${voltageUnit()}`, "")),
  };
}

function branchLoading({ outage }, flow) {
  const { loading } = flow.branches;
  return {
    legend: [`Loading, of ${outage ? "emergency " : ""}rating`, "0%", "100%"],
    shades: LOADING,
    branchShade: (row) => shadeOf(loading[row] / 100, LOADING),
    branchRank: (row) => loading[row] || 0,
    branchText: (row) => branchText(flow, row),
  };
}

function price({ grid }, state) {
  const { price_p: prices, vm_pu: vm } = state.buses;
  // A few buses behind a congested line would otherwise take up the whole scale.
  const sorted = prices.filter((_, row) => vm[row] > 0).sort();
  const [lower, upper] = [sorted[sorted.length >> 2], sorted.at(-1 - (sorted.length >> 2))];
  const fence = FENCE * Math.max(upper - lower, FLAT_PRICES * Math.abs(upper));
  const [least, most] = [Math.max(sorted[0], lower - fence), Math.min(sorted.at(-1), upper + fence)];
  const span = Math.max(most - least, FLAT_PRICES * Math.abs(most), Number.EPSILON);
  const low = (least + most - span) / 2;
  return {
    legend: [
      `Price, ${grid.priceUnit}`,
      `${least > sorted[0] ? "≤ " : ""}${brief(low)}`,
      `${most < sorted.at(-1) ? "≥ " : ""}${brief(low + span)}`,
    ],
    shades: LIGHT_TO_DARK,
    busShade: (row) => shadeOf((prices[row] - low) / span, LIGHT_TO_DARK),
    busText: (row) => brief(prices[row]),
  };
}

const VIEWS = { voltage, loading: branchLoading, price };

export function scaleFor(store, flow) {
  return flow ? VIEWS[store.view](store, flow) : { legend: ["No solution to show", "", ""], shades: [] };
}
