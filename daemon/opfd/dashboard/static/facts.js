// What there is to say of one bus, unit or branch, in words.

import { isRated, loading } from "./diagram/scales.js";
import { number, quantity } from "./format.js";
import { store } from "./store.js";

const HELD = { bus: "loads", gen: "gens", branch: "branches" };
const PRICES = [
  ["Price", "price_p"],
  ["\u2003energy", "price_energy"],
  ["\u2003congestion", "price_congestion"],
  ["\u2003losses", "price_loss"],
];

function range(low, high, digits) {
  if (!Number.isFinite(low) && !Number.isFinite(high)) return "none";
  return `${number(low, digits)} to ${number(high, digits)}`;
}

function isOut({ element, row }, state) {
  if (element === "bus") return state.buses.vm_pu[row] === 0;
  return !(element === "gen" ? state.gens : state.branches).in_service[row];
}

// The one figure that matters most.
export function headline(place) {
  const [{ element, row }, { state }] = [place, store];
  if (!state) return "";
  if (isOut(place, state)) return element === "bus" ? "dead" : "out of service";
  if (element === "bus") return quantity(state.buses.vm_pu[row], "pu");
  if (element === "gen") return quantity(state.gens.p_mw[row], "MW");
  return isRated(state, row) ? `${number(loading(state, row))}%` : quantity(state.branches.s_mva[row], "MVA");
}

const FACTS = {
  bus: (row, grid, { buses }) => [
    ["Voltage", quantity(buses.vm_pu[row], "pu")],
    ["Limits", range(grid.buses.vm_min_pu[row], grid.buses.vm_max_pu[row], 3)],
    ["Angle", `${number(buses.va_deg[row], 1)}°`],
    ...PRICES.filter(([, column]) => buses[column]).map(([term, column]) => [term, grid.price(buses[column][row])]),
  ],
  gen: (row, grid, { gens }) => [
    ["Setpoint", quantity(gens.p_mw[row], "MW")],
    ["Bounds", range(gens.p_min_mw[row], gens.p_max_mw[row], 1)],
    ["Measured", quantity(gens.measured_mw[row], "MW")],
    ["Reactive", quantity(gens.q_mvar[row], "MVAr")],
    ["Reactive limits", range(grid.gens.q_min_mvar[row], grid.gens.q_max_mvar[row], 1)],
    ["Voltage", quantity(gens.vm_pu[row], "pu")],
  ],
  branch: (row, grid, { branches }) => [
    ["Flow", quantity(branches.s_mva[row], "MVA")],
    ["Rating", Number.isFinite(branches.rate_mva[row]) ? quantity(branches.rate_mva[row], "MVA") : "none"],
    ["Real power", quantity(Math.abs(branches.p_mw[row]), "MW")],
    ["Towards", grid.busLabel((branches.p_mw[row] < 0 ? grid.branches.from : grid.branches.to)[row])],
  ],
};

// Pairs of a term and its value.
export function facts(place) {
  const [{ element, row }, { grid, state }] = [place, store];
  if (!state) return [["Solution", "none"]];
  const found = isOut(place, state) ? [["State", headline(place)]] : FACTS[element](row, grid, state);
  if (element === "bus") {
    found.push(["Load", quantity(state.buses.p_mw[row], "MW")], ["Reactive load", quantity(state.buses.q_mvar[row], "MVAr")]);
  }
  for (const device of devices(grid, state)) {
    if (device.place.element !== element || device.place.row !== row || device.out) continue;
    found.push([device.kind, quantity(device.value, device.unit)], ["Range", range(device.low, device.high, 3)]);
  }
  if (state.held[HELD[element]].includes(grid.tables[element].id[row])) found.push(["Telemetry", "held at last good"]);
  return found;
}

// The taps, shifters and shunts that are controls, each with its setpoint and bounds.
export function devices(grid, state) {
  const of = (kind, unit, element, ids, values, lows, highs) =>
    ids.map((id, k) => {
      const place = grid.locate({ element, element_id: id });
      return { kind, unit, place, value: values[k], low: lows[k], high: highs[k], out: isOut(place, state) };
    });
  const { taps, shifters, shunts } = grid;
  return [
    ...of("Tap", "pu", "branch", taps.branch, state.taps, taps.min, taps.max),
    ...of("Shift", "deg", "branch", shifters.branch, state.shifters, shifters.min_deg, shifters.max_deg),
    ...of("Shunt", "MVAr", "bus", shunts.bus, state.shunts, shunts.min_mvar, shunts.max_mvar),
  ];
}
