// The keys that work anywhere on the page. None of them sends a command.

import { fit, zoom } from "./diagram/diagram.js";
import { chooseSource, toggleUnits } from "./diagram/legend.js";
import { byId } from "./dom.js";
import { focusAlarms } from "./panels/alarms.js";
import { focusEvents } from "./panels/events.js";
import { focusOutages } from "./panels/outages.js";
import { chooseView, store, update } from "./store.js";

const KEYS = {
  "/": () => byId("search").focus(),
  "?": () => byId("keys").showModal(),
  1: () => chooseView("voltage"),
  2: () => chooseView("loading"),
  3: () => chooseView("price"),
  m: () => chooseSource(store.source === "state" ? "estimate" : "state"),
  u: toggleUnits,
  a: focusAlarms,
  e: () => {
    update({ tab: "events" });
    focusEvents();
  },
  o: () => {
    update({ tab: "outages" });
    focusOutages();
  },
  d: () => byId("diagram").focus(),
  "+": () => zoom(1),
  "=": () => zoom(1),
  "-": () => zoom(-1),
  0: fit,
  Escape: () => update({ selection: null, outage: null }),
};

export function startKeyboard() {
  byId("show-keys").addEventListener("click", KEYS["?"]);
  document.addEventListener("keydown", (event) => {
    const isTaken = event.ctrlKey || event.metaKey || event.altKey || event.target.closest("input, dialog");
    if (isTaken || !KEYS[event.key]) return;
    event.preventDefault();
    KEYS[event.key]();
  });
}
