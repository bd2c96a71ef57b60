// The readings that the estimate dropped or lacks, and the buses that it cannot see.

import { byId, make, setText } from "../dom.js";
import { flagBox, setFlag } from "../flags.js";
import { columnName, elementName, placeOf, valueText } from "../points.js";
import { follow, isSelected, show, store } from "../store.js";
import { Rows } from "./rows.js";
import { setTab } from "./tabs.js";

function badNote(point) {
  const doubt = point.corroborated ? "; other meters bear it out" : point.ambiguous ? "; the fault may be another meter's" : "";
  return `${columnName(point)} reads ${valueText(point, point.value)}, estimated ${valueText(point, point.estimate)}${doubt}`;
}

const missingNote = (point) => (point.column ? `${columnName(point)}: no reading lately` : "Stale or invalid: held at the last good value");

function faults() {
  const { bad = [], missing = [], unobservable = [] } = store.meters ?? {};
  const unseen = [];
  unobservable.forEach((isUnseen, row) => isUnseen && unseen.push({ table: "buses", id: store.grid.buses.id[row] }));
  return [
    ...bad.map((point) => ({ point, flag: "bad", note: badNote })),
    ...missing.map((point) => ({ point, flag: "missing", note: missingNote })),
    ...unseen.map((point) => ({ point, flag: null, note: () => "Not observable: last known values stand in" })),
  ];
}

function build() {
  const [flag, text, words] = [flagBox(), make("p", "text"), make("p", "note")];
  const element = make("div", "flagged", make("span", "", flag), make("div", "", text, words));
  function fill({ point, flag: kind, note }) {
    setFlag(flag, kind);
    setText(text, elementName(point));
    setText(words, note(point));
    element.setAttribute("aria-current", Boolean(placeOf(point)) && isSelected(placeOf(point)));
  }
  return { element, fill };
}

export function startMeters() {
  const rows = new Rows(byId("meter-rows"), {
    key: ({ flag, point: { table, id, column } }) => `${flag} ${table} ${id} ${column}`,
    build,
    open: ({ point }) => placeOf(point) && show(placeOf(point)),
  });
  follow(["meters", "selection"], () => {
    const [all, { note = "", unlisted = 0 }] = [faults(), store.meters ?? {}];
    rows.show(all, "No reading is bad or missing");
    setText(byId("meter-note"), note);
    setTab("meters", { isOffered: Boolean(note || all.length), count: all.length + unlisted });
  });
}
