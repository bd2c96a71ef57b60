// One element's figures side by side: as measured, as estimated, and in the model at the setpoints.

import { devices } from "./facts.js";
import { flaggedPoints } from "./flags.js";
import { digitsFor, number } from "./format.js";
import { isAt } from "./points.js";
import { store } from "./store.js";

// A line of the table. `read(source)` takes its value from the readings or from a power flow, which both have
// telemetry's tables and columns. `point` is there if a meter gives it.
const derived = (term, unit, read) => ({ term, unit, read });
const metered = (term, unit, table, column, row) => ({
  ...derived(term, unit, (source) => source[table]?.[column]?.[row]),
  point: { table, column },
});

function voltageLines(grid, bus, term = "Voltage") {
  const perUnit = metered(term, "pu", "buses", "vm_pu", bus);
  return [perUnit, grid.hasKv(bus) && derived(term, "kV", (source) => perUnit.read(source) * grid.buses.base_kv[bus])];
}

function endLines(grid, row, end) {
  const bus = grid.branches[end][row];
  const [p, q] = [metered("Real", "MW", "branches", `p_${end}_mw`, row), metered("Reactive", "MVAr", "branches", `q_${end}_mvar`, row)];
  const current = (source) => grid.amperes(bus, Math.hypot(p.read(source), q.read(source)), source.buses?.vm_pu?.[bus]);
  return [{ title: `Into it at ${grid.buses.name ? "" : "bus "}${grid.busLabel(bus)}` }, p, q, grid.hasKv(bus) && derived("Current", "A", current)];
}

// Beside an outage, the loading before it is of the emergency rating too.
function loading(source, row) {
  const [{ outage, limits }, perCent] = [store, source.branches?.loading?.[row]];
  if (!outage?.flow || source === outage.flow) return perCent;
  return (perCent * limits.branches.rate_mva[row]) / outage.limits.branches.rate_mva[row];
}

const LINES = {
  bus: (grid, row) => [
    ...voltageLines(grid, row),
    derived("Angle", "deg", ({ buses }) => buses?.va_deg?.[row]),
    metered("Load", "MW", "loads", "p_mw", row),
    metered("Load", "MVAr", "loads", "q_mvar", row),
  ],
  gen: (grid, row) => [
    metered("Real", "MW", "gens", "p_mw", row),
    metered("Reactive", "MVAr", "gens", "q_mvar", row),
    ...voltageLines(grid, grid.gens.bus[row], "Bus"),
  ],
  branch: (grid, row) => [
    derived("Loading", "%", (source) => loading(source, row)),
    derived("Flow", "MVA", ({ branches }) => branches?.s_mva?.[row]),
    ...endLines(grid, row, "from"),
    ...endLines(grid, row, "to"),
  ],
};

function deviceLines(place) {
  const { grid, state, meters, outage } = store;
  const here = state && !outage ? devices(grid, state).filter(({ point, out }) => isAt(point, place) && !out) : [];
  const line = ({ kind, unit, point, value, measured }) => ({
    ...derived(kind, unit, (source) => (source === state ? value : source === meters?.readings ? measured : NaN)),
    point,
  });
  return here.length ? [{ title: "Control" }, ...here.map(line)] : [];
}

function columns({ element }) {
  const { meters, estimate, state, outage } = store;
  if (outage) return [["Before", outage.at === "estimate" ? estimate : state], ["After", outage.flow]];
  return [["Measured", meters?.readings], ["Estimate", estimate], [element === "gen" ? "Setpoint" : "Model", state]];
}

// {headings, lines}. A line is {title}, or {term, cells, flag}. Columns and lines with no figure are left out.
export function figures(place) {
  const all = [...LINES[place.element](store.grid, place.row), ...deviceLines(place)].filter(Boolean);
  const sources = columns(place).filter(([, source]) => source && all.some(({ read }) => Number.isFinite(read?.(source))));
  const flagged = store.outage ? [] : flaggedPoints().filter((point) => isAt(point, place));
  const lines = all.flatMap(({ title, term, unit, read, point }) => {
    if (title) return sources.length ? [{ title }] : [];
    const values = sources.map(([, source]) => read(source));
    const flag = flagged.find(({ table, column }) => point && table === point.table && column === point.column)?.flag;
    const cells = values.map((value) => number(value, digitsFor(value, unit)));
    return values.some(Number.isFinite) ? [{ term: `${term}, ${unit}`, cells, flag }] : [];
  });
  return { headings: sources.map(([heading]) => heading), lines };
}
