// The selected element: its alarm, the controls that would relieve it, its figures and its neighbours.

import { mayCommand } from "../commands.js";
import { tagLetter } from "../diagram/marks.js";
import { byId, make, setText } from "../dom.js";
import { facts, headline } from "../facts.js";
import { figures } from "../figures.js";
import { FLAG_PARTS, flagBox, setFlag } from "../flags.js";
import { capital, number, quantity } from "../format.js";
import { askManual, askOverride, controlAt } from "../interventions.js";
import { isAt } from "../points.js";
import { follow, isSelected, selectedRelief, show, store, update } from "../store.js";
import { excessText } from "./outages.js";
import { interventionRow, interventions } from "./overrides.js";
import { Rows, textRow } from "./rows.js";

const CONTROLS = { power: "real power", reactive: "reactive power", shift: "phase shift" };

function reliefTexts({ rank, place, direction, control, value, bound, unit, at_bound: atBound, bound_name: name }) {
  const move = `${capital(direction)} ${CONTROLS[control] ?? control}`;
  const stop = name || (direction === "raise" ? "max" : "min");
  const [present, farthest] = [value, bound].map((figure) => quantity(figure, unit).replace(" ", "\u00a0"));
  const now = atBound ? `at its ${stop}, ${farthest}` : `now ${present}${bound === null ? "" : `, ${stop} ${farthest}`}`;
  return [tagLetter(rank), store.grid.nameOf(place), `${move}: ${now}`];
}

const relatedTexts = (each) => [store.grid.nameOf(each.place), store.outage ? excessText(each) : quantity(each.value, each.unit)];

// The alarm stays selected while the operator walks from it to its controls and neighbours.
const goTo = (place) => show(place, store.selection.alarm);
const placeKey = ({ element, row }) => `${element} ${row}`;

const relief = new Rows(byId("relief-rows"), {
  key: ({ control, place }) => `${control} ${placeKey(place)}`,
  build: () => textRow(["tag", "", "note"], reliefTexts, ({ place }) => isSelected(place)),
  open: ({ place }) => goTo(place),
});
const related = new Rows(byId("related-rows"), {
  key: ({ kind, place }) => `${kind} ${placeKey(place)}`,
  build: () => textRow(["", "note"], relatedTexts),
  open: ({ place }) => goTo(place),
});
const neighbours = new Rows(byId("neighbour-rows"), {
  key: placeKey,
  build: () => textRow(["", "note"], (place) => [store.grid.nameOf(place), headline(place)]),
  open: goTo,
});
const imposed = new Rows(byId("imposed-rows"), { key: ({ key }) => key, build: () => interventionRow({ withName: false }), open: () => {} });

function renderAlarm() {
  const alarm = store.alarms.find(({ id }) => id === store.selection.alarm);
  byId("details-alarm").hidden = !alarm;
  if (!alarm) return;
  byId("details-alarm").dataset.priority = alarm.priority;
  const isOver = alarm.state === "cleared";
  setText(byId("details-alarm-text"), `${isOver ? "Cleared: " : ""}${capital(alarm.text)}`);
  byId("details-relief").hidden = isOver;
  relief.show(selectedRelief().map((control, rank) => ({ ...control, rank })), "None is known.");
}

function renderRelated() {
  const { grid, outage, alarms, selection } = store;
  const violations = outage ? outage.flow?.violations : alarms.find(({ id }) => id === selection.alarm)?.related;
  const placed = (violations ?? []).map((each) => ({ ...each, place: grid.locate(each) })).filter(({ place }) => place);
  byId("details-related").hidden = !placed.length;
  setText(byId("details-related").firstChild, outage ? "Beyond a limit after the outage" : "Under the same alarm");
  related.show(placed);
}

function renderCommands() {
  const { selection, link, outage } = store;
  const here = outage ? [] : interventions().filter((point) => isAt(point, selection));
  imposed.show(here);
  byId("details-commands").hidden = !(mayCommand() && store.imposed) || Boolean(outage);
  byId("set-manual").hidden = !controlAt(selection) || here.some(({ flag }) => flag === "manual");
  for (const each of byId("details-commands").children) each.disabled = !link.live;
}

// The table is built anew only when its shape changes, so that its text can be selected and read out.
function renderFigures() {
  const [table, { headings, lines }] = [byId("details-figures"), figures(store.selection)];
  const shape = JSON.stringify([headings, lines.map(({ title, term }) => title ?? term)]);
  if (table.dataset.shape !== shape) {
    const row = ({ title, term, cells }) =>
      title
        ? make("tr", "title", Object.assign(make("th", "", title), { colSpan: headings.length + 1 }))
        : make("tr", "", make("th", "", term, flagBox()), ...cells.map(() => make("td")));
    table.dataset.shape = shape;
    table.replaceChildren(make("tr", "", make("td"), ...headings.map((heading) => make("th", "", heading))), ...lines.map(row));
  }
  lines.forEach(({ cells, flag }, k) => {
    const [term, ...boxes] = table.rows[k + 1].cells;
    cells?.forEach((text, column) => setText(boxes[column], text));
    if (cells) setFlag(term.lastChild, flag);
  });
}

function renderFacts() {
  const list = byId("details-facts");
  const texts = facts(store.selection).flat();
  while (list.children.length > texts.length) list.lastChild.remove();
  while (list.children.length < texts.length) list.append(make("dt"), make("dd"));
  texts.forEach((text, k) => setText(list.children[k], text));
}

function render() {
  const { grid, selection } = store;
  const panel = byId("details");
  if (!selection && panel.contains(document.activeElement)) byId("diagram").focus();
  panel.hidden = !selection;
  if (!selection) return;
  const levels = new Set(grid.ends(selection).filter((bus) => grid.hasKv(bus)).map((bus) => grid.buses.base_kv[bus]));
  const voltage = levels.size ? `${[...levels].map((kv) => number(kv, kv % 1 ? 1 : 0)).join("/")} kV` : "";
  const [name, numbered] = [grid.nameOf(selection), grid.number(selection)];
  setText(byId("details-name"), name);
  setText(byId("details-kind"), [!name.startsWith(numbered) && numbered, voltage].filter(Boolean).join(" · "));
  renderAlarm();
  renderRelated();
  renderCommands();
  renderFigures();
  renderFacts();
  neighbours.show(grid.neighbours(selection), "Nothing");
}

export function startDetails() {
  byId("close-details").addEventListener("click", () => update({ selection: null }));
  byId("set-manual").addEventListener("click", () => askManual(controlAt(store.selection)));
  byId("set-override").addEventListener("click", () => askOverride(store.selection));
  const shown = ["limits", "state", "estimate", "outage", "view", "source", "inKv"];
  follow(["selection", "alarms", "link", ...shown, ...FLAG_PARTS], render);
}
