// A point is one cell of telemetry: {table, id, column}. Here are its words, its place and its present value.

import { capital, quantity } from "./format.js";
import { store } from "./store.js";

export const TABLES = { bus: "buses", gen: "gens", branch: "branches" };
const ELEMENTS = { buses: "bus", loads: "bus", shunts: "bus", gens: "gen", branches: "branch" };
const NOUNS = { switches: "Switch", dc_lines: "DC line", named_loads: "Load" }; // of what the diagram lacks

// Words and a unit, or for a state the words for false and for true.
const COLUMNS = {
  vm_min_pu: ["lower voltage limit", "pu"],
  vm_max_pu: ["upper voltage limit", "pu"],
  vm_pu: ["voltage", "pu"],
  p_min_mw: ["minimum power", "MW"],
  p_max_mw: ["maximum power", "MW"],
  q_min_mvar: ["lower reactive limit", "MVAr"],
  q_max_mvar: ["upper reactive limit", "MVAr"],
  cost_per_mwh: ["price", "$/MWh"],
  p_mw: ["real power", "MW"],
  q_mvar: ["reactive power", "MVAr"],
  rate_mva: ["rating", "MVA"],
  rate_emergency_mva: ["emergency rating", "MVA"],
  p_from_mw: ["real flow", "MW"],
  q_from_mvar: ["reactive flow", "MVAr"],
  p_to_mw: ["real flow", "MW"],
  q_to_mvar: ["reactive flow", "MVAr"],
  tap: ["tap", "pu"],
  shift_deg: ["phase shift", "deg"],
  b_mvar: ["shunt", "MVAr"],
  in_service: ["state", ["out of service", "in service"]],
  closed: ["state", ["open", "closed"]],
  manual: ["control", ["automatic", "manual"]],
};

export const unitOf = ({ column }) => COLUMNS[column]?.[1] ?? "";

// Null for a switch, a DC line or a load by its name.
export const placeOf = ({ table, id }) => store.grid?.locate({ element: ELEMENTS[table], element_id: id }) ?? null;

export function isAt(point, { element, row }) {
  return ELEMENTS[point.table] === element && point.id === store.grid.tables[element].id[row];
}

export function elementName(point) {
  const place = placeOf(point);
  return place ? store.grid.nameOf(place) : `${NOUNS[point.table] ?? capital(point.table)} ${point.id}`;
}

export function columnName(point) {
  const [{ table, column }, place] = [point, placeOf(point)];
  const words = COLUMNS[column]?.[0] ?? column;
  const end = place && table === "branches" && column.match(/_(from|to)_/)?.[1];
  if (end) return `${capital(words)} at ${store.grid.busLabel(store.grid.branches[end][place.row])}`;
  return capital(table === "loads" ? words.replace("power", "load") : words);
}

export function valueText(point, value) {
  const unit = unitOf(point);
  if (Array.isArray(unit)) return unit[Number(value)] ?? "–";
  return point.column.startsWith("rate_") && (value === 0 || value === Infinity) ? "no limit" : quantity(value, unit);
}

// The reading or the limit that the daemon works with; undefined or NaN if it has none.
export function presentValue(point) {
  const [{ table, column }, { row }] = [point, placeOf(point)];
  return store.limits?.[table]?.[column]?.[row] ?? store.meters?.readings[table]?.[column]?.[row];
}
