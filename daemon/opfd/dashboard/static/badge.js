// An alarm's priority as a shape, a numeral and a colour, the same in the list and on the diagram.

import { colour, font } from "./dom.js";

const PRIORITIES = ["high", "medium", "low"];

const OUTLINES = {
  high: [[-0.85, -0.85], [0.85, -0.85], [0.85, 0.85], [-0.85, 0.85]],
  medium: [[0, -1.25], [1.15, 0.75], [-1.15, 0.75]],
  low: [[0, -1.1], [1.1, 0], [0, 1.1], [-1.1, 0]],
};

// A hollow badge is an alarm that has cleared or is shelved.
export function paintBadge(context, x, y, radius, priority, hollow) {
  context.beginPath();
  for (const [right, down] of OUTLINES[priority]) context.lineTo(x + right * radius, y + down * radius);
  context.closePath();
  Object.assign(context, { lineWidth: 1.5, lineJoin: "round", strokeStyle: colour(priority) });
  context.fillStyle = colour(hollow ? "raised" : priority);
  context.fill();
  context.stroke();
  context.fillStyle = colour(hollow || priority !== "high" ? "ink" : "raised");
  Object.assign(context, { font: font(radius * 1.15, 700), textAlign: "center", textBaseline: "middle" });
  context.fillText(String(PRIORITIES.indexOf(priority) + 1), x, y + radius * 0.08);
}
