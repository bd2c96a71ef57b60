// What is drawn over the network: exceeded limits, alarms, the selection and the controls that would help.

import { paintBadge } from "../badge.js";
import { colour, font } from "../dom.js";
import { selectedRelief } from "../store.js";
import { strokeLine } from "./paint.js";

const MOST_MARKS = 400; // of each sort in view, gravest first: more would be a blot, and slow
const BADGE_RADIUS = 9;

export function paintMarks(context, camera, { grid, state, alarms, selection }) {
  const pixel = (place) => {
    const [x, y] = grid.point(place);
    return [camera.left(x), camera.top(y)];
  };
  const inView = (things) =>
    things
      .map((thing) => ({ thing, place: grid.locate(thing) }))
      .filter(({ place }) => place && camera.sees(...pixel(place)))
      .slice(0, MOST_MARKS);
  const outline = (place, gap, ink, width) => {
    Object.assign(context, { strokeStyle: ink, lineWidth: width });
    if (place.element === "branch") return casing(context, camera.segment(grid, place.row), gap);
    context.beginPath();
    context.arc(...pixel(place), camera.busRadius + gap, 0, 2 * Math.PI);
    context.stroke();
  };

  for (const { place } of inView(state?.violations ?? [])) {
    outline(place, 1, colour("high"), 2.5);
    outline(place, 5, colour("high"), 1.5);
  }
  if (selection) outline(selection, 9, colour("focus"), 2.5);

  selectedRelief().forEach(({ place }, rank, all) => {
    outline(place, 5, colour("focus"), 1.5);
    const [x, y] = pixel(place);
    const sharing = all.slice(0, rank).filter((other) => String(pixel(other.place)) === String([x, y])).length;
    paintTag(context, x - 16 - 17 * sharing, y - 16, rank + 1);
  });

  // The gravest is drawn last, so that it lies on top.
  for (const { thing: alarm, place } of inView(alarms).reverse()) {
    const [x, y] = pixel(place);
    const offset = camera.busRadius + BADGE_RADIUS + 3;
    paintBadge(context, x + offset, y - offset, BADGE_RADIUS, alarm.priority, alarm.standing !== "active");
  }
}

// A line on either side of a branch, which leaves the branch itself in sight.
function casing(context, [x1, y1, x2, y2], gap) {
  const aside = (gap * 0.7) / (Math.hypot(x2 - x1, y2 - y1) || 1);
  const [dx, dy] = [(y2 - y1) * aside, (x1 - x2) * aside];
  for (const side of [-1, 1]) strokeLine(context, [x1 + side * dx, y1 + side * dy, x2 + side * dx, y2 + side * dy]);
}

function paintTag(context, x, y, rank) {
  context.beginPath();
  context.arc(x, y, 8, 0, 2 * Math.PI);
  context.fillStyle = colour("focus");
  context.fill();
  Object.assign(context, { fillStyle: colour("raised"), font: font(11, 600), textAlign: "center", textBaseline: "middle" });
  context.fillText(tagLetter(rank), x, y + 0.5);
}

// Letters, because numerals on the diagram are priorities.
export const tagLetter = (rank) => String.fromCharCode(64 + rank);
