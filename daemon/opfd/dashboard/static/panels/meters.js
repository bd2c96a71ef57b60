// The readings that the estimate dropped or lacks, and the buses that it cannot see.

import { byId, make, setText } from "../dom.js";
import { flagBox, flaggedPoints, isOfMeter, setFlag } from "../flags.js";
import { columnName, elementName, placeOf, valueText } from "../points.js";
import { follow, isSelected, showAsItIs, store } from "../store.js";
import { Rows } from "./rows.js";
import { setTab } from "./tabs.js";

function badNote(point) {
  const doubt = point.corroborated ? "; other meters bear it out" : point.ambiguous ? "; the fault may be another meter's" : "";
  return `${columnName(point)} reads ${valueText(point, point.value)}, estimated ${valueText(point, point.estimate)}${doubt}`;
}

function missingNote(point) {
  if (point.is_unobservable) return "Not observable: last known values stand in";
  return point.column ? `${columnName(point)}: no reading lately` : "Stale or invalid: held at the last good value";
}

function build() {
  const [flag, text, words] = [flagBox(), make("p", "text"), make("p", "note")];
  const element = make("div", "flagged", flag, make("div", "", text, words));
  function fill(point) {
    setFlag(flag, point.flag);
    setText(text, elementName(point));
    setText(words, point.flag === "bad" ? badNote(point) : missingNote(point));
    element.setAttribute("aria-current", Boolean(placeOf(point)) && isSelected(placeOf(point)));
  }
  return { element, fill };
}

export function startMeters() {
  const rows = new Rows(byId("meter-rows"), {
    key: ({ flag, table, id, column, is_unobservable: isUnseen }) => `${flag} ${table} ${id} ${column} ${isUnseen}`,
    build,
    open: (point) => placeOf(point) && showAsItIs(placeOf(point)),
  });
  follow(["meters", "selection"], () => {
    const { note = "", unlisted = 0, is_tested: isTested } = store.meters ?? {};
    const all = flaggedPoints().filter(({ flag }) => isOfMeter(flag));
    rows.show(all, isTested ? "No reading is bad or missing" : "Without an estimate, a bad reading cannot be told");
    setText(byId("meter-note"), note);
    setTab("meters", { isOffered: Boolean(note || all.length), count: all.length + unlisted });
  });
}
