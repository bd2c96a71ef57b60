import { startDiagram } from "./diagram/diagram.js";
import { byId, press } from "./dom.js";
import { startKeyboard } from "./keyboard.js";
import { startLink } from "./link.js";
import { startAlarms } from "./panels/alarms.js";
import { startBinding } from "./panels/binding.js";
import { startDetails } from "./panels/details.js";
import { startSearch } from "./panels/search.js";
import { startSetpoints } from "./panels/setpoints.js";
import { startSummary } from "./panels/summary.js";
import { startTrends } from "./panels/trends.js";

function showTable(name) {
  byId("tables").dataset.tab = name;
  press(byId("tabs"), "tab", name);
}

for (const tab of byId("tabs").children) tab.addEventListener("click", () => showTable(tab.dataset.tab));
showTable("setpoints");

startSummary();
startAlarms();
startDetails(); // before the diagram, which scrolls both into view
startDiagram();
startSearch();
startSetpoints();
startBinding();
startTrends();
startKeyboard();
startLink();
