// The tabs that choose a table. One is offered only while the daemon has anything of its kind.

import { byId, press, setText } from "../dom.js";
import { number } from "../format.js";
import { follow, store, update } from "../store.js";

// A tall screen always shows the setpoints, and its tabs choose the table under them.
const tall = matchMedia("(min-height: 900px)");
const tabs = [...byId("tabs").children];

function showTable() {
  const offered = tabs.filter((tab) => !tab.hidden).map((tab) => tab.dataset.tab).slice(tall.matches ? 1 : 0);
  const name = offered.includes(store.tab) ? store.tab : offered[0];
  for (const panel of byId("tables").querySelectorAll(".panel")) panel.classList.toggle("chosen", panel.id === name);
  press(byId("tabs"), "tab", name);
}

export function setTab(name, { isOffered, count }) {
  const tab = tabs.find(({ dataset }) => dataset.tab === name);
  setText(tab.lastElementChild, count ? number(count) : "");
  if (tab.hidden !== isOffered) return;
  tab.hidden = !isOffered;
  showTable();
}

export function startTabs() {
  for (const tab of tabs) tab.addEventListener("click", () => update({ tab: tab.dataset.tab }));
  tall.addEventListener("change", showTable);
  follow(["tab"], showTable);
}
