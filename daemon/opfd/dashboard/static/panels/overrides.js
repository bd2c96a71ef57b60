// All that keeps opfd from its own optimum: operators' overrides, and controls that it does not move.

import { mayCommand } from "../commands.js";
import { button, byId, make, setText } from "../dom.js";
import { flagBox, flagWords, setFlag } from "../flags.js";
import { moment } from "../format.js";
import { askAutomatic, askRelease } from "../interventions.js";
import { columnName, elementName, placeOf, valueText } from "../points.js";
import { follow, showAsItIs, store } from "../store.js";
import { Rows } from "./rows.js";
import { setTab } from "./tabs.js";

function provenance({ until, user, reason }) {
  return [until ? `until ${moment(until)}` : "no end", user && `by ${user}`, reason].filter(Boolean).join(" · ");
}

// One for each override, and one for each element that is fixed for another cause. `end` asks to undo it.
export function interventions() {
  const { overrides = [], fixed = [] } = store.imposed ?? {};
  const found = new Map();
  for (const each of overrides) {
    const isManual = each.column === "manual" && each.value;
    const text = isManual ? flagWords("manual") : `${columnName(each)}: ${valueText(each, each.value)}`;
    const entry = { flag: isManual ? "manual" : "override", text, note: provenance(each), end: () => askRelease(each) };
    found.set(`${each.table} ${each.id} ${each.column}`, { ...each, ...entry });
  }
  for (const each of fixed) {
    const key = `${each.table} ${each.id} ${each.cause}`;
    if (found.has(key)) continue;
    const stuck = { flag: "stuck", note: `held at ${valueText(each, each.value)}`, end: () => askAutomatic(each) };
    const entry = each.cause === "manual" ? { flag: "manual", note: "as telemetry says" } : stuck;
    found.set(key, { ...each, ...entry, text: flagWords(entry.flag) });
  }
  return Array.from(found, ([key, each]) => ({ ...each, key }));
}

// For `Rows`. Beside the selected element a row needs no name.
export function interventionRow({ withName }) {
  let item = null;
  const [flag, text, note, end] = [flagBox(), make("p", "text"), make("p", "note"), button("", () => item.end())];
  const element = make("div", "flagged", flag, make("div", "", text, note), end);
  function fill(next) {
    item = next;
    setFlag(flag, item.flag);
    setText(text, withName ? `${elementName(item)} · ${item.text}` : item.text);
    setText(note, item.note);
    setText(end, item.flag === "override" ? "Release…" : "Automatic…");
    Object.assign(end, { hidden: !(item.end && mayCommand()), disabled: !store.link.live });
  }
  return { element, fill };
}

export function startOverrides() {
  const rows = new Rows(byId("override-rows"), {
    key: ({ key }) => key,
    build: () => interventionRow({ withName: true }),
    open: (item) => placeOf(item) && showAsItIs(placeOf(item)),
  });
  follow(["imposed", "grid", "link"], () => {
    const all = interventions();
    rows.show(all, store.link.live ? "Nothing is overridden, and no control is manual" : "Not known");
    setTab("overrides", { isOffered: Boolean(store.imposed), count: all.length });
  });
}
