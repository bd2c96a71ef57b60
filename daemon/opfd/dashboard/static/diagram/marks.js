// What is drawn over the network: exceeded limits, alarms, flags, the selection and the controls that would help.

import { paintBadge } from "../badge.js";
import { colour, font } from "../dom.js";
import { flaggedPoints, paintFlag } from "../flags.js";
import { placeOf } from "../points.js";
import { selectedRelief, shownFlow } from "../store.js";
import { strokeLine } from "./paint.js";

const MOST_MARKS = 400; // of each sort in view, gravest first: more would be a blot, and slow
const PIN_RADIUS = 9; // pixels, of an alarm's badge and a control's tag
const [FLAG_RADIUS, FAR_FLAG_RADIUS] = [6.5, 3]; // pixels
const FEW_FLAGS = 40; // more are drawn small and without their signs, in a view with no room for labels

// Letters, because numerals on the diagram are priorities.
export const tagLetter = (k) => String.fromCharCode(65 + k);

// Where the marks go, which the labels need to know too: outlines around elements, and pins beside them.
export function placeMarks(camera, { grid, outage, alarms, selection }) {
  const located = (place) => {
    const [x, y] = grid.point(place);
    return { place, x: camera.left(x), y: camera.top(y) };
  };
  const inView = (things, locate = (thing) => grid.locate(thing)) =>
    things
      .flatMap((thing) => {
        const place = locate(thing);
        return place ? [{ thing, ...located(place) }] : [];
      })
      .filter(({ x, y }) => camera.sees(x, y))
      .slice(0, MOST_MARKS);
  const [outlines, pins] = [[], []];
  const outline = (at, gap, ink, width) => outlines.push({ ...at, gap, radius: camera.busRadius + gap, ink, width });
  // Pins at the same place stand in a row.
  const pin = ({ place, x, y }, side, content) => {
    const offset = (place.element === "branch" ? 4 : camera.busRadius + 3) + PIN_RADIUS;
    const at = { x: x + side * offset, y: y - offset };
    while (pins.some((other) => other.x === at.x && other.y === at.y)) at.x += side * 2 * PIN_RADIUS;
    pins.push({ ...at, radius: PIN_RADIUS, ...content });
  };

  for (const at of inView(shownFlow()?.violations ?? [])) {
    outline(at, 1, "high", 2.5);
    outline(at, 4.5, "high", 1.5);
  }
  if (selection) outline(located(selection), 8, "focus", 2);
  // After an outage, what is alarmed or flagged now would be taken for its effect.
  for (const at of inView(outage ? [] : alarms)) {
    const { outage: name, element, element_id: id } = at.thing;
    const isRepeated = name && pins.some(({ alarm }) => alarm.outage && alarm.element === element && alarm.element_id === id);
    if (!isRepeated) pin(at, 1, { alarm: at.thing });
  }
  for (const at of inView(outage?.tripped ?? [])) pin(at, 1, { letter: "✕", ink: "ink" });
  pins.push(...placeFlags(camera, inView(outage ? [] : flaggedPoints(), placeOf)));
  selectedRelief().forEach(({ place }, k) => {
    outline(located(place), 4.5, "focus", 1.2);
    pin(located(place), -1, { letter: tagLetter(k) });
  });
  const attached = selection?.element === "bus" ? grid.neighbours(selection) : [];
  return { outlines, pins, traced: attached.filter(({ element }) => element === "branch") };
}

// Each kind once for an element, in a row below it. A unit's are at its bus.
function placeFlags(camera, flagged) {
  const [rows, radius] = [new Map(), camera.hasLabels || flagged.length <= FEW_FLAGS ? FLAG_RADIUS : FAR_FLAG_RADIUS];
  return flagged.flatMap(({ thing: { flag }, place, x, y }) => {
    const row = rows.get(`${x} ${y}`) ?? [];
    if (row.includes(flag)) return [];
    rows.set(`${x} ${y}`, [...row, flag]);
    const offset = (place.element === "branch" ? 2 : 0.7 * camera.busRadius) + radius;
    return [{ x: x + offset + row.length * (2 * radius + 2), y: y + offset, radius, flag }];
  });
}

export function paintMarks(context, camera, grid, { outlines, pins, traced }) {
  // A selected bus's branches, which a crowded view makes hard to follow.
  Object.assign(context, { strokeStyle: colour("focus"), lineWidth: 7, globalAlpha: 0.16 });
  for (const { row } of traced) strokeLine(context, camera.segment(grid, row));
  context.globalAlpha = 1;
  for (const { place, x, y, gap, radius, ink, width } of outlines) {
    Object.assign(context, { strokeStyle: colour(ink), lineWidth: width });
    if (place.element === "branch") {
      paintCasing(context, camera.segment(grid, place.row), gap);
      continue;
    }
    context.beginPath();
    context.arc(x, y, radius, 0, 2 * Math.PI);
    context.stroke();
  }
  // The gravest alarm is drawn last, so that it lies on top.
  for (const { x, y, radius, alarm, flag, letter, ink = "focus" } of [...pins].reverse()) {
    if (alarm) paintBadge(context, x, y, radius, alarm.priority, alarm.state !== "active");
    else if (flag) paintFlag(context, x, y, radius, flag);
    else paintTag(context, x, y, radius - 1, letter, ink);
  }
}

// A line on either side of a branch, which leaves the branch itself in sight.
function paintCasing(context, [x1, y1, x2, y2], gap) {
  const aside = gap / (Math.hypot(x2 - x1, y2 - y1) || 1);
  const [dx, dy] = [(y2 - y1) * aside, (x1 - x2) * aside];
  for (const side of [-1, 1]) strokeLine(context, [x1 + side * dx, y1 + side * dy, x2 + side * dx, y2 + side * dy]);
}

function paintTag(context, x, y, radius, letter, ink) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fillStyle = colour(ink);
  context.fill();
  Object.assign(context, { font: font(11, 600), textAlign: "center", textBaseline: "middle" });
  context.fillStyle = colour("raised");
  context.fillText(letter, x, y + 0.5);
}
