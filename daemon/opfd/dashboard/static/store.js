// What the page knows. Panels read it, and say which of its parts they follow.

export const store = {
  grid: null, // the network that does not change: see grid.js
  limits: null, // as telemetry and overrides have left them
  state: null, // the newest solution on that network. It is a power flow, as parts.py has them
  estimate: null, // the plant as it is, likewise
  meters: null, // the readings, and those that are bad or missing
  imposed: null, // overrides, and the controls that opfd does not move
  security: null, // the gravest outages of the last sweep
  outage: null, // the one that the operator has chosen: {name}, and its `flow` and `limits` once they have come
  summary: null,
  alarms: [],
  events: null, // the journal's newest entries, the newest first
  trends: null,
  links: null, // the connections behind the dashboard
  link: { live: false, commands: false },
  view: "voltage",
  source: "estimate", // or "state": which of them the diagram shows, when there are both
  inKv: false, // kV and amperes on the diagram, in place of per unit and per cent
  tab: "setpoints",
  selection: null, // {element, row}, with `alarm` when an alarm led to it and `reveal` to move the diagram
};

const followers = [];

export function follow(parts, render) {
  followers.push({ parts, render });
  render();
}

export function update(changes) {
  Object.assign(store, changes);
  for (const { parts, render } of followers) {
    if (parts.some((part) => part in changes)) render();
  }
}

export function show(place, alarm = null) {
  update({ selection: { element: place.element, row: place.row, alarm, reveal: true } });
}

// For what is about the present grid, and would mislead beside the figures after an outage.
export function showAsItIs(place, alarm = null) {
  if (store.outage) update({ outage: null });
  show(place, alarm);
}

// Only the solution has prices.
export const chooseView = (view) => update(view === "price" ? { view, outage: null } : { view });

// The power flow that the diagram shows, or null.
export function shownFlow() {
  const { outage, estimate, state, source, view } = store;
  if (outage) return outage.flow ?? null;
  if (view === "price") return state;
  return source === "estimate" ? (estimate ?? state) : (state ?? estimate);
}

export const shownLimits = () => (store.outage ? store.outage.limits : store.limits);

export const awaitsAck = (alarm) => !alarm.acknowledged && alarm.state !== "shelved";

export const isSelected = (place) =>
  store.selection?.element === place.element && store.selection.row === place.row;

// The controls that would relieve the alarm that the operator is following, each with its place.
export function selectedRelief() {
  const alarm = store.alarms.find(({ id }) => id === store.selection?.alarm);
  const controls = (alarm?.relief ?? []).map((control) => ({ ...control, place: store.grid.locate(control) }));
  return controls.filter(({ place }) => place);
}
