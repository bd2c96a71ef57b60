// Each control's setpoint beside its reading, and where it lies between its bounds.

import { clamp } from "../diagram/camera.js";
import { byId, make, setText } from "../dom.js";
import { devices } from "../facts.js";
import { FLAG_PARTS, flagBox, flaggedPoints, isOfMeter, setFlag } from "../flags.js";
import { digitsFor, number, quantity } from "../format.js";
import { follow, isSelected, showAsItIs, store } from "../store.js";
import { Rows } from "./rows.js";

const AT_BOUND = 0.002; // of the range: a barrier method stops just short of a bound
const AT_BOUND_MW = 0.05; // or so near that the figures look the same

function controls({ grid, limits, state, meters }) {
  if (!grid || !state) return [];
  const { gens } = state;
  const units = grid.gens.id.map((id, row) => ({
    kind: "",
    unit: "MW",
    point: { table: "gens", id, column: "p_mw" },
    place: { element: "gen", row },
    value: gens.p_mw[row],
    measured: meters?.readings.gens?.p_mw?.[row],
    low: limits.gens.p_min_mw[row],
    high: limits.gens.p_max_mw[row],
    out: !gens.in_service[row],
  }));
  // A control shows its first flag: that it is fixed in any way, or else what is amiss with its reading.
  const flags = new Map();
  for (const { table, id, column, flag } of flaggedPoints().reverse()) {
    const isOfUnit = table === "gens" && !isOfMeter(flag);
    flags.set(`${table} ${id} ${isOfUnit ? "p_mw" : column}`, flag);
  }
  return [...units, ...devices(grid, state)].map((control) => {
    const { table, id, column } = control.point;
    return Object.assign(control, { flag: flags.get(`${table} ${id} ${column}`) });
  });
}

const nameOf = ({ kind, place }) => `${kind ? `${kind}: ` : ""}${store.grid.nameOf(place)}`;
const shareOf = ({ value, low, high }) => (high > low ? clamp((value - low) / (high - low) || 0, 0, 1) : 1);
// NaN for a device, and for a unit that is out.
const ofUnit = (column) => ({ kind, out, place }) => (kind || out ? NaN : store.state.gens[column][place.row]);

function build() {
  const [name, setpoint, reading, lowest, highest, bar, reactive, voltage] = Array.from({ length: 8 }, () => make("span"));
  const bounds = make("div", "bounds", lowest, make("div", "track", bar), highest);
  const flag = flagBox();
  const element = make("div", "", make("span", "", flag, name), setpoint, reading, bounds, reactive, voltage);

  function fill(control) {
    const [{ kind, unit, place, value, measured, low, high, out }, { state }] = [control, store];
    const digits = unit === "pu" ? 3 : Math.max(-low, high) < 100 && !Number.isInteger(high + low) ? 1 : 0;
    const [isRunningUnit, q] = [!kind && !out, state.gens.q_mvar[place.row]];
    element.title = nameOf(control);
    element.classList.toggle("out", out);
    element.classList.toggle("fixed", low === high);
    element.setAttribute("aria-current", isSelected(place));
    setText(name, element.title);
    setText(setpoint, out ? "out" : quantity(value, unit));
    setText(reading, out ? "" : number(measured, digitsFor(measured, unit)));
    setFlag(flag, control.flag);
    setText(lowest, number(low, digits));
    setText(highest, number(high, digits));
    const near = Math.max(Number.isFinite(high - low) ? AT_BOUND * (high - low) : 0, unit === "MW" ? AT_BOUND_MW : 0);
    lowest.classList.toggle("reached", value - low <= near);
    highest.classList.toggle("reached", high - value <= near);
    bar.style.width = `${100 * shareOf(control)}%`;
    setText(reactive, isRunningUnit ? number(q, Math.abs(q) < 1000 ? 1 : 0) : "");
    setText(voltage, isRunningUnit ? number(state.gens.vm_pu[place.row], 3) : "");
  }
  return { element, fill };
}

export function startSetpoints() {
  const key = ({ kind, place }) => `${kind}${place.row}`;
  const rows = new Rows(byId("setpoint-rows"), { key, build, open: ({ place }) => showAsItIs(place) });
  rows.sortBy(byId("setpoint-heading"), {
    Control: nameOf,
    Setpoint: ofUnit("p_mw"),
    Measured: ({ kind, out, measured }) => (kind || out ? NaN : (measured ?? NaN)),
    "Within its bounds": (control) => (control.out || control.low === control.high ? NaN : shareOf(control)),
    MVAr: ofUnit("q_mvar"),
    pu: ofUnit("vm_pu"),
  });
  follow(["limits", "state", "selection", ...FLAG_PARTS], () => {
    const all = controls(store);
    byId("setpoints").classList.toggle("metered", all.some(({ measured }) => Number.isFinite(measured)));
    rows.show(all, "No setpoints");
  });
}
