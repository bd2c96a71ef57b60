// The commands about one element: manual, automatic, an override and its release. Each asks first.

import { offer, send } from "./commands.js";
import { make, setText } from "./dom.js";
import { columnName, elementName, presentValue, TABLES, unitOf, valueText } from "./points.js";
import { store } from "./store.js";

const SPANS = { "15 minutes": 900, "1 hour": 3600, "4 hours": 14400, "8 hours": 28800, "1 day": 86400, "7 days": 604800 };
// A field of type "number" would drop the comma of "1,05" without a word.
const NUMBER = String.raw`\s*[+\-−]?(\d+\.?\d*|\.\d+)\s*`;
const OVERRIDABLE = {
  bus: { buses: ["vm_min_pu", "vm_max_pu", "vm_pu"], loads: ["p_mw", "q_mvar"], shunts: ["b_mvar"] },
  gen: { gens: ["p_max_mw", "p_min_mw", "q_max_mvar", "q_min_mvar", "cost_per_mwh", "p_mw", "q_mvar", "in_service"] },
  branch: {
    branches: ["rate_mva", "rate_emergency_mva", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "tap", "shift_deg", "in_service"],
  },
};

function choice(id, options) {
  const list = Object.assign(make("select"), { id });
  list.append(...options.map(([label, value]) => new Option(label, value)));
  return list;
}

const labelled = (words, ...fields) => make("label", "", words, ...fields);

// What `manual` would name at this place; null where opfd moves nothing.
export function controlAt({ element, row }) {
  const { taps, shifters, shunts, tables } = store.grid;
  const id = tables[element].id[row];
  if (element === "bus") return shunts.bus.includes(id) ? { table: "shunts", id } : null;
  return element === "gen" || taps.branch.includes(id) || shifters.branch.includes(id) ? { table: TABLES[element], id } : null;
}

const controlName = (control) => `${control.table === "shunts" ? "the shunt at " : ""}${elementName(control)}`;

export function askManual({ table, id }) {
  const span = choice("question-span", [["until it is set back", ""], ...Object.entries(SPANS)]);
  const act = (reason) => send({ command: "manual", table, id, reason, duration_s: Number(span.value) || undefined });
  const text = "opfd leaves it where it is measured, and moves the other controls around it.";
  offer(`Set ${controlName({ table, id })} to manual?`, text, { "Set to manual": act }, { reason: "optional", fields: [labelled("For", span)] });
}

export function askAutomatic({ table, id }) {
  const act = (reason) => send({ command: "manual", table, id, manual: false, reason });
  const text = "Its setpoint goes back to the optimum, which may be far from where it is.";
  offer(`Set ${controlName({ table, id })} to automatic?`, text, { "Set to automatic": act }, { reason: "optional" });
}

export function askRelease({ table, id, column, value }) {
  if (column === "manual" && value) return askAutomatic({ table, id });
  const point = { table, id, column };
  const text = `${columnName(point)} of ${elementName(point)} follows telemetry or the case again, in place of ${valueText(point, value)}.`;
  offer("Release this override?", text, { "Release it": (reason) => send({ command: "release", ...point, reason }) }, { reason: "optional" });
}

export function askOverride({ element, row }) {
  const { grid } = store;
  const id = grid.tables[element].id[row];
  const fits = ({ table, column }) =>
    table === "shunts" ? grid.shunts.bus.includes(id) : !["tap", "shift_deg"].includes(column) || grid.branches.is_transformer[row];
  const points = Object.entries(OVERRIDABLE[element]).flatMap(([table, columns]) => columns.map((column) => ({ table, id, column }))).filter(fits);
  const what = choice("question-column", points.map((point) => [columnName(point), `${point.table}.${point.column}`]));
  const figure = Object.assign(make("input"), { id: "question-value", required: true, pattern: NUMBER, autocomplete: "off" });
  figure.title = "A number with a decimal point, such as 1.05, and no commas";
  const state = choice("question-state", unitOf({ column: "in_service" }).map((words, value) => [words, value]));
  const [span, note] = [choice("question-span", Object.entries(SPANS)), make("span", "note")];
  span.value = SPANS["1 hour"];

  const chosen = () => points[what.selectedIndex];
  const isState = () => Array.isArray(unitOf(chosen()));
  function adapt() {
    const now = presentValue(chosen());
    Object.assign(figure, { hidden: isState(), disabled: isState(), value: "" }); // a figure is for one unit only
    Object.assign(state, { hidden: !isState(), value: String(now ?? 1) });
    const words = [!isState() && unitOf(chosen()), now !== undefined && !Number.isNaN(now) && `now ${valueText(chosen(), now)}`];
    setText(note, words.filter(Boolean).join(" · "));
  }
  what.addEventListener("change", adapt);
  adapt();

  function act(reason) {
    const value = isState() ? state.value === "1" : Number(figure.value.replace("−", "-"));
    send({ command: "override", ...chosen(), value, duration_s: Number(span.value), reason });
  }
  const fields = [labelled("What", what), labelled("Value", make("span", "", figure, state, note)), labelled("For", span)];
  const text = "The value replaces what telemetry or the case says, and the setpoints follow at once. It switches nothing.";
  offer(`Override at ${grid.nameOf({ element, row })}`, text, { Override: act }, { reason: "required", fields });
}
