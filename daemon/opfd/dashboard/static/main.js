import { startDiagram } from "./diagram/diagram.js";
import { byId, press } from "./dom.js";
import { startKeyboard } from "./keyboard.js";
import { startLink } from "./link.js";
import { startAlarms } from "./panels/alarms.js";
import { startBinding } from "./panels/binding.js";
import { startDetails } from "./panels/details.js";
import { startEvents } from "./panels/events.js";
import { startSearch } from "./panels/search.js";
import { startSetpoints } from "./panels/setpoints.js";
import { startSummary } from "./panels/summary.js";
import { startTrends } from "./panels/trends.js";
import { follow, store, update } from "./store.js";

// A tall screen always shows the setpoints, and its tabs choose the table under them.
const tall = matchMedia("(min-height: 900px)");

function showTable() {
  const name = tall.matches && store.tab === "setpoints" ? "binding" : store.tab;
  byId("tables").dataset.tab = name;
  press(byId("tabs"), "tab", name);
}

for (const tab of byId("tabs").children) tab.addEventListener("click", () => update({ tab: tab.dataset.tab }));
tall.addEventListener("change", showTable);
follow(["tab"], showTable);

startSummary();
startAlarms();
startDetails(); // before the diagram, which scrolls both into view
startDiagram();
startSearch();
startSetpoints();
startBinding();
startEvents();
startTrends();
startKeyboard();
startLink();
