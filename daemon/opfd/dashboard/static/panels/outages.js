// The gravest outages of the last sweep, and its age. A row draws the grid as it would be after that outage.

import { byId, make, setText } from "../dom.js";
import { brief, capital, count, number, quantity } from "../format.js";
import { chooseOutage, losses, POINTS } from "../outage.js";
import { follow, store } from "../store.js";
import { Rows } from "./rows.js";
import { setTab } from "./tabs.js";

// An overload in per cent of its emergency rating; any other violation in its own unit.
export const excessText = ({ kind, value, limit, unit }) =>
  kind === "overload" ? `${number((100 * value) / limit, value < 1.05 * limit ? 1 : 0)}%` : quantity(value, unit);

function texts(outage) {
  const { status, violation, count: all, worst_loading: loading } = outage;
  if (status === "unsolved") return ["No power flow: the grid may collapse", "unsolved"];
  if (!violation) return [[capital(status), ...losses(outage)].filter(Boolean).join(" · "), loading ? `${number(100 * loading)}%` : ""];
  const place = store.grid?.locate(violation);
  const where = place ? store.grid.nameOf(place) : `${violation.element} ${violation.element_id}`;
  const what = `${capital(violation.kind.replace("_", " "))}: ${where}${all > 1 ? `, and ${number(all - 1)} more` : ""}`;
  return [[what, ...losses(outage)].filter(Boolean).join(" · "), excessText(violation)];
}

function build() {
  const [name, effect, figure] = [make("p", "text"), make("p", "note"), make("span")];
  const element = make("div", "outage", make("div", "", name, effect), figure);
  function fill(outage) {
    setText(name, capital(outage.text));
    texts(outage).forEach((text, k) => setText([effect, figure][k], text));
    Object.assign(element.dataset, { name: outage.name, status: outage.status });
    element.setAttribute("aria-current", store.outage?.name === outage.name);
  }
  return { element, fill };
}

const rows = new Rows(byId("outage-rows"), { key: ({ name }) => name, build, open: ({ name, text }) => chooseOutage(name, text) });

function renderNote() {
  const [{ security, link }, sweep] = [store, store.summary?.sweep];
  setTab("outages", { isOffered: Boolean(sweep), count: sweep?.insecure });
  if (!security || !sweep) return setText(byId("outage-note"), "");
  const listed = `${security.worst.length < security.count ? `The worst ${security.worst.length} of ` : ""}${count(security.count, "outage")}`;
  const notes = [
    `${listed}, from ${POINTS[security.at]} of ${link.live ? sweep.age : "some time"} ago.`,
    security.cost !== null && `Security costs ${brief(security.cost)} ${store.grid?.worthUnit}.`,
    security.standing && `${count(security.standing, "emergency limit is", "emergency limits are")} exceeded before any outage.`,
    security.warnings && `${count(security.warnings, "warning")}: see opfd watch --topic security.`,
  ];
  setText(byId("outage-note"), notes.filter(Boolean).join(" "));
}

export const focusOutages = () => rows.focus();

export function startOutages() {
  follow(["security", "grid", "outage"], () => {
    const { worst = [], status } = store.security ?? {};
    rows.show(worst, !status ? "The first sweep is under way" : status === "failed" ? "No power flow to start from" : "No outage is listed");
  });
  follow(["security", "summary", "link"], renderNote);
}
