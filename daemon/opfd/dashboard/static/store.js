// What the page knows. Panels read it, and say which of its parts they follow.

export const store = {
  grid: null, // the network that does not change: see grid.js
  state: null, // the newest solution on that network
  summary: null,
  alarms: [],
  events: null, // the journal's newest entries, the newest first
  trends: null,
  link: { live: false, commands: false },
  view: "voltage",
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

export const awaitsAck = (alarm) => !alarm.acknowledged && alarm.state !== "shelved";

export const isSelected = (place) =>
  store.selection?.element === place.element && store.selection.row === place.row;

// The controls that would relieve the alarm that the operator is following, each with its place.
export function selectedRelief() {
  const alarm = store.alarms.find(({ id }) => id === store.selection?.alarm);
  const controls = (alarm?.relief ?? []).map((control) => ({ ...control, place: store.grid.locate(control) }));
  return controls.filter(({ place }) => place);
}
