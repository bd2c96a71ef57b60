// Sets each label where it covers no bus and no other label, and as few lines as it can.

import { colour, font } from "../dom.js";

const CELL = 4; // pixels
const [LINE_COST, TAKEN] = [1, 255];
const LONGEST_NAME = 24; // characters; the selection shows the whole name
const VALUES_FROM = 36; // pixels between neighbouring buses
const BRANCH_LABEL_ROOM = 30; // pixels of a branch's length
const BRANCH_LABEL_AREA = 11000; // square pixels of the view for each
const CASING = 10; // pixels across the outline of a marked branch
const DIGIT_WIDTH = 0.6; // of the font's size. Measuring each value would make its label jump as it changes.
// Around a bus, in order of preference: [rightwards, downwards].
const SIDES = [[0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]];

class LabelLayout {
  constructor({ width, height }) {
    this.columns = Math.ceil(width / CELL);
    this.rows = Math.ceil(height / CELL);
    this.cells = new Uint8Array(this.columns * this.rows);
  }

  addLine(ends) {
    this.#along(ends, (x, y) => {
      const [column, row] = [Math.floor(x / CELL), Math.floor(y / CELL)];
      if (column >= 0 && column < this.columns) this.cells[row * this.columns + column] = LINE_COST;
    });
  }

  takeAlong(ends, width) {
    this.#along(ends, (x, y) => this.take({ x, y, width, height: width }));
  }

  #along([x1, y1, x2, y2], visit) {
    const steps = Math.min(Math.hypot(x2 - x1, y2 - y1) / CELL, this.columns + this.rows);
    for (let k = 0; k < steps; k++) visit(x1 + ((x2 - x1) * k) / steps, y1 + ((y2 - y1) * k) / steps);
  }

  take(box) {
    const [left, top, right, bottom] = this.#span(box);
    for (let row = Math.max(top, 0); row < bottom; row++) {
      const start = row * this.columns;
      this.cells.fill(TAKEN, start + Math.max(left, 0), start + Math.max(Math.min(right, this.columns), 0));
    }
  }

  // Takes the box that crosses the fewest lines, and returns it; null when none is free.
  takeBest(boxes) {
    const costs = boxes.map((box) => this.#cost(box));
    const least = Math.min(...costs);
    if (least === Infinity) return null;
    const best = boxes[costs.indexOf(least)];
    this.take(best);
    return best;
  }

  #cost(box) {
    const [left, top, right, bottom] = this.#span(box);
    if (left < 0 || top < 0 || right > this.columns || bottom > this.rows) return Infinity;
    let cost = 0;
    for (let row = top; row < bottom; row++) {
      for (let column = left; column < right; column++) {
        const cell = this.cells[row * this.columns + column];
        if (cell === TAKEN) return Infinity;
        cost += cell;
      }
    }
    return cost;
  }

  #span({ x, y, width, height }) {
    return [x - width / 2, y - height / 2, x + width / 2, y + height / 2].map((edge) => Math.round(edge / CELL));
  }
}

export function paintLabels(context, camera, { buses, branches, marks }, grid, scale) {
  const layout = new LabelLayout(camera);
  const size = camera.scale > 75 ? 12 : camera.scale > 36 ? 11 : 10;
  const ringed = new Map();
  for (const { place, radius } of marks.outlines.filter(({ place }) => place.element !== "branch")) {
    const [bus] = grid.ends(place);
    ringed.set(bus, Math.max(radius, ringed.get(bus) ?? 0));
  }
  // Marked buses are the ones being looked at, so they choose their places first.
  const discs = buses.map((bus) => ({ ...bus, radius: ringed.get(bus.row) ?? camera.busRadius }));
  discs.sort((a, b) => b.radius - a.radius);
  for (const { ends } of branches) layout.addLine(ends);
  const cased = new Set(marks.outlines.filter(({ place }) => place.element === "branch").map(({ place }) => place.row));
  for (const { ends } of branches.filter(({ row }) => cased.has(row))) layout.takeAlong(ends, CASING);
  for (const { x, y, radius } of [...discs, ...marks.pins]) layout.take({ x, y, width: 2 * radius, height: 2 * radius });
  const [names, values] = [[], []];

  context.font = font(size);
  for (const { row, x, y, radius, dead } of discs) {
    const whole = grid.busLabel(row);
    const name = whole.length > LONGEST_NAME ? `${whole.slice(0, LONGEST_NAME - 1)}…` : whole;
    const width = context.measureText(name).width + 2;
    const value = camera.scale < VALUES_FROM ? null : dead ? "dead" : scale.busText?.(row);
    const valueWidth = value && Math.max(width, value.length * size * DIGIT_WIDTH);
    const both = value && layout.takeBest(around(x, y, radius + 3, valueWidth, 2 * size + 2));
    const box = both || layout.takeBest(around(x, y, radius + 3, width, size + 1));
    if (box) names.push({ text: name, x: box.x, y: both ? box.y - size / 2 - 0.5 : box.y });
    if (both) values.push({ text: value, x: box.x, y: box.y + size / 2 + 1 });
  }

  for (const { row, ends: [x1, y1, x2, y2] } of scale.branchText ? mostLoaded(camera, branches, scale) : []) {
    const text = scale.branchText(row);
    const width = Math.max(text.length, 3) * size * DIGIT_WIDTH + 6;
    const box = layout.takeBest(around((x1 + x2) / 2, (y1 + y2) / 2, cased.has(row) ? 1.5 * CASING : 6, width, size));
    if (box) values.push({ text, ...box });
  }

  write(context, names, font(size), colour("soft-ink"));
  write(context, values, font(size, 600), colour("ink"));
}

// A label on every branch of a crowded view would hide those that matter.
function mostLoaded(camera, branches, scale) {
  const hasRoom = ([x1, y1, x2, y2]) =>
    Math.hypot(x2 - x1, y2 - y1) >= BRANCH_LABEL_ROOM && camera.sees((x1 + x2) / 2, (y1 + y2) / 2);
  return branches
    .filter(({ ends, out }) => !out && hasRoom(ends))
    .sort((a, b) => scale.branchRank(b.row) - scale.branchRank(a.row))
    .slice(0, (camera.width * camera.height) / BRANCH_LABEL_AREA);
}

function around(x, y, clearance, width, height) {
  return SIDES.map(([right, down]) => {
    const gap = right && down ? clearance - 2 : clearance;
    return { x: x + right * (gap + width / 2), y: y + down * (gap + height / 2), width, height };
  });
}

function write(context, labels, typeface, ink) {
  Object.assign(context, { font: typeface, textAlign: "center", textBaseline: "middle" });
  Object.assign(context, { fillStyle: ink, strokeStyle: colour("canvas"), lineWidth: 3, lineJoin: "round" });
  for (const { text, x, y } of labels) {
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  }
}
