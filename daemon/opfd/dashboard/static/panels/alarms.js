// The alarm list. A row leads to the alarm's place on the diagram.

import { paintBadge } from "../badge.js";
import { mayCommand, offer, send } from "../commands.js";
import { blank, button, byId, make, setText } from "../dom.js";
import { capital, count, moment, number } from "../format.js";
import { chooseOutage } from "../outage.js";
import { awaitsAck, follow, showAsItIs, store } from "../store.js";
import { Rows } from "./rows.js";

const SHELVES = { "15 minutes": 900, "1 hour": 3600, "8 hours": 28800 }; // seconds
const BADGE_SIZE = 24; // pixels
const FEW = 2; // alarms; with more, the list takes room from the tables

function stateText(alarm) {
  if (alarm.state === "shelved") return `shelved until ${moment(alarm.shelved_until)}`;
  if (alarm.state === "cleared") return `cleared at ${moment(alarm.cleared_at)}, not acknowledged`;
  return alarm.acknowledged ? "acknowledged" : "not acknowledged";
}

function shelve({ id, text }) {
  const choices = Object.entries(SHELVES).map(([label, seconds]) => [
    label,
    (reason) => send({ command: "shelve", alarm: id, duration_s: seconds, reason }),
  ]);
  offer("Shelve this alarm for how long?", capital(text), Object.fromEntries(choices), { reason: "optional" });
}

// Only those that were on the page when the operator asked: one raised since must still be seen.
function acknowledgeAll() {
  const commands = store.alarms.filter(awaitsAck).map(({ id }) => ({ command: "ack", alarm: id }));
  const actions = { Acknowledge: () => send(...commands) };
  offer(`Acknowledge ${count(commands.length, "alarm")}?`, "Active ones stay on the list; cleared ones leave it.", actions);
}

function build() {
  let alarm = null;
  const [badge, text, note] = [make("canvas"), make("p", "text"), make("p", "note")];
  const actions = {
    ack: button("Ack", () => send({ command: "ack", alarm: alarm.id })),
    shelve: button("Shelve…", () => shelve(alarm)),
    unshelve: button("Unshelve", () => send({ command: "unshelve", alarm: alarm.id })),
  };
  actions.ack.ariaLabel = "Acknowledge";
  const element = make("div", "alarm", badge, make("div", "", text, note), make("div", "actions", ...Object.values(actions)));

  function fill(next) {
    const [isActive, isShelved] = [next.state === "active", next.state === "shelved"];
    if (alarm?.priority !== next.priority || alarm.state !== next.state) {
      paintBadge(blank(badge, BADGE_SIZE, BADGE_SIZE), BADGE_SIZE / 2, BADGE_SIZE / 2 + 1, 9, next.priority, !isActive);
    }
    alarm = next;
    const isWaiting = awaitsAck(alarm);
    Object.assign(element.dataset, { id: alarm.id, priority: alarm.priority });
    element.classList.toggle("unacknowledged", isWaiting);
    element.classList.toggle("quiet", !isActive);
    element.setAttribute("aria-current", store.selection?.alarm === alarm.id);
    setText(text, capital(alarm.text));
    setText(note, `${capital(alarm.priority)} · ${moment(alarm.since)} · ${stateText(alarm)}`);
    const offered = { ack: isWaiting, shelve: isActive, unshelve: isShelved };
    for (const [name, action] of Object.entries(actions)) {
      Object.assign(action, { hidden: !(offered[name] && mayCommand()), disabled: !store.link.live });
    }
  }
  return { element, fill };
}

function open(alarm) {
  if (alarm.outage) return chooseOutage(alarm.outage, alarm.outage, { alarm: alarm.id });
  const place = store.grid?.locate(alarm);
  if (place) showAsItIs(place, alarm.id);
}

const rows = new Rows(byId("alarm-rows"), { key: ({ id }) => id, build, open });

function render() {
  const { alarms, link } = store;
  rows.show(alarms, link.live ? "No alarms" : "Not known");
  document.body.classList.toggle("many-alarms", alarms.length > FEW);
  Object.assign(byId("ack-all"), { hidden: !mayCommand() || alarms.filter(awaitsAck).length < 2, disabled: !link.live });
  const counts = ["active", "cleared", "shelved"].map((name) => [alarms.filter((a) => a.state === name).length, name]);
  setText(byId("alarm-count"), counts.filter(([n]) => n).map(([n, name]) => `${number(n)} ${name}`).join(" · "));
}

export const focusAlarms = () => rows.focus();

export function startAlarms() {
  byId("ack-all").addEventListener("click", acknowledgeAll);
  follow(["alarms", "link", "selection"], render);
}
