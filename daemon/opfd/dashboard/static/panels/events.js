// The event log: the daemon's journal of alarms, trips, returns and commands, the newest first.

import { byId } from "../dom.js";
import { capital, moment } from "../format.js";
import { follow, showAsItIs, store } from "../store.js";
import { Rows, textRow } from "./rows.js";

const texts = ({ time, event, text }) => [moment(time), capital(event), text];

function open(entry) {
  const place = store.grid?.locate(entry);
  if (place) showAsItIs(place);
}

const rows = new Rows(byId("event-rows"), { key: ({ id }) => id, build: () => textRow(["note", "", "text"], texts), open });

export const focusEvents = () => rows.focus();

export function startEvents() {
  rows.sortBy(byId("event-heading"), { Time: ({ id }) => id, Event: ({ event }) => event, What: ({ text }) => text });
  follow(["events"], () => rows.show(store.events ?? [], store.events ? "No events" : "Not known"));
}
