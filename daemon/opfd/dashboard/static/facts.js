// What there is to say of one bus, unit or branch, in words.

import { number, quantity } from "./format.js";
import { columnName, isAt, presentValue, TABLES, valueText } from "./points.js";
import { shownFlow, shownLimits, store } from "./store.js";

const PRICES = [
  ["Price", "price_p"],
  ["\u2003energy", "price_energy"],
  ["\u2003congestion", "price_congestion"],
  ["\u2003losses", "price_loss"],
];
const OFFSET_UNITS = { bus: "pu", gen: "MVAr", branch: "MVA" };

function range(low, high, digits, unit) {
  if (!Number.isFinite(low) && !Number.isFinite(high)) return "none";
  return `${number(low, digits)} to ${number(high, digits)} ${unit}`;
}

function isOut({ element, row }, flow) {
  return element === "bus" ? flow.buses.vm_pu[row] === 0 : !flow[TABLES[element]].in_service[row];
}

export const voltageUnit = () => (store.inKv && store.grid.hasAnyKv ? "kV" : "pu");

export function busText(flow, row) {
  const [{ grid, inKv }, vm] = [store, flow.buses.vm_pu[row]];
  return inKv && grid.hasKv(row) ? quantity(vm * grid.buses.base_kv[row], "kV") : quantity(vm, "pu");
}

// A transformer has another current at each end, so it keeps its MVA.
export function branchText(flow, row) {
  const [{ grid }, { loading, s_mva: mva }] = [store, flow.branches];
  if (!store.inKv && Number.isFinite(loading[row])) return `${number(loading[row])}%`;
  if (!Number.isFinite(mva[row])) return "–";
  if (!store.inKv || !grid.hasOneKv(row)) return `${number(mva[row])} MVA`;
  const currents = ["from", "to"].map((end) => {
    const [bus, p, q] = [grid.branches[end], flow.branches[`p_${end}_mw`], flow.branches[`q_${end}_mvar`]].map((column) => column[row]);
    return grid.amperes(bus, Math.hypot(p, q), flow.buses.vm_pu[bus]) || 0;
  });
  return quantity(Math.max(...currents), "A");
}

// The one figure that matters most, as the diagram has it.
export function headline(place) {
  const [{ element, row }, flow] = [place, shownFlow()];
  if (!flow) return "";
  if (isOut(place, flow)) return element === "bus" ? "dead" : "out of service";
  if (element === "gen") return quantity(flow.gens.p_mw[row], "MW");
  return element === "bus" ? busText(flow, row) : branchText(flow, row);
}

const LIMITS = {
  bus: (row, grid, { buses: { vm_min_pu: low, vm_max_pu: high } }) => {
    const kv = grid.buses.base_kv[row];
    return [
      [store.outage ? "Emergency limits" : "Limits", range(low[row], high[row], 3, "pu")],
      grid.hasKv(row) && ["", range(low[row] * kv, high[row] * kv, kv < 1 ? 3 : 1, "kV")],
    ];
  },
  gen: (row, grid, { gens }) => [
    ["Bounds", range(gens.p_min_mw[row], gens.p_max_mw[row], 1, "MW")],
    ["Reactive limits", range(gens.q_min_mvar[row], gens.q_max_mvar[row], 1, "MVAr")],
    Number.isFinite(gens.cost_per_mwh?.[row]) && ["Price", quantity(gens.cost_per_mwh[row], "$/MWh")],
  ],
  branch: (row, grid, { branches }) => {
    const [term, rate] = [store.outage ? "Emergency rating" : "Rating", branches.rate_mva[row]];
    if (!Number.isFinite(rate)) return [[term, "none"]];
    const current = grid.hasOneKv(row) && grid.amperes(grid.branches.from[row], rate, 1);
    return [[term, quantity(rate, "MVA")], current && ["\u2003at 1 pu", quantity(current, "A")]];
  },
};

function missingFact(point) {
  if (point.is_unobservable) return ["Estimate", "not observable"];
  return point.column ? ["No reading of", columnName(point)] : ["Telemetry", "held at last good"];
}

function meterFacts(place) {
  const { bad = [], missing = [], offsets } = store.meters ?? {};
  const [at, { element, row }] = [(point) => isAt(point, place), place];
  const [offset, backOff] = ["offset", "back_off"].map((column) => offsets?.[TABLES[element]]?.[column][row]);
  const size = (value) => `${number(value, element === "bus" ? 4 : 2)} ${OFFSET_UNITS[element]}`;
  return [
    ...bad.filter((point) => at(point) && point.column === "in_service").map((point) => ["Reported wrongly as", valueText(point, point.value)]),
    ...missing.filter(at).map(missingFact),
    (offset || backOff) && ["Plant less model", size(offset)],
    (offset || backOff) && ["Back-off", size(backOff)],
  ];
}

// Pairs of a term and its value: all but the figures, which figures.js has.
export function facts(place) {
  const [{ element, row }, { grid, state, outage }, flow, limits] = [place, store, shownFlow(), shownLimits()];
  const found = [!flow && ["Solution", "none"], flow && isOut(place, flow) && ["State", headline(place)]];
  if (limits) found.push(...LIMITS[element](row, grid, limits));
  if (outage) return found.filter(Boolean);
  for (const { point, kind, low, high, unit } of state ? devices(grid, state) : []) {
    if (isAt(point, place)) found.push([`${kind} range`, range(low, high, unit === "pu" ? 3 : 1, unit)]);
  }
  found.push(...meterFacts(place));
  if (state && element === "bus" && !isOut(place, state)) {
    found.push(...PRICES.map(([term, column]) => state.buses[column] && [term, grid.price(state.buses[column][row])]));
  }
  return found.filter(Boolean);
}

// The taps, shifters and shunts that are controls, each with its setpoint, reading and bounds.
export function devices(grid, state) {
  const of = (kind, unit, table, column, ids, values, lows, highs) =>
    ids.map((id, k) => {
      const [point, place] = [{ table, id, column }, grid.locate({ element: table === "shunts" ? "bus" : "branch", element_id: id })];
      const [value, measured] = [values[k], presentValue(point)];
      return { kind, unit, point, place, value, measured, low: lows[k], high: highs[k], out: isOut(place, state) };
    });
  const { taps, shifters, shunts } = grid;
  return [
    ...of("Tap", "pu", "branches", "tap", taps.branch, state.taps, taps.min, taps.max),
    ...of("Shift", "deg", "branches", "shift_deg", shifters.branch, state.shifters, shifters.min_deg, shifters.max_deg),
    ...of("Shunt", "MVAr", "shunts", "b_mvar", shunts.bus, state.shunts, shunts.min_mvar, shunts.max_mvar),
  ];
}
