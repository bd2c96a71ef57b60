// Draws the network itself. What lies outside the view is skipped, and detail comes with room.

import { colour } from "../dom.js";
import { clamp } from "./camera.js";
import { paintLabels } from "./labels.js";

const [LINE, TRUNK_LINE] = ["#aeb7c0", "#87939f"];
const PLAIN_BUS = "#fafafa";
const OUTLINES_FROM = 2.2; // pixels of a bus's radius
const SYMBOLS_FROM = 34; // pixels between neighbouring buses
const SYMBOL_ROOM = 32; // pixels of a branch's length

// Returns how many elements it drew.
export function paintGrid(context, camera, grid, flow, scale, marks) {
  const [buses, branches] = [[], []];
  for (let row = 0; row < grid.size("bus"); row++) {
    const [x, y] = [camera.left(grid.buses.x[row]), camera.top(grid.buses.y[row])];
    if (camera.sees(x, y)) buses.push({ row, x, y, dead: flow?.buses.vm_pu[row] === 0 });
  }
  for (let row = 0; row < grid.size("branch"); row++) {
    const ends = camera.segment(grid, row);
    if (camera.sees(...ends)) branches.push({ row, ends, out: flow?.branches.in_service[row] === 0 });
  }
  paintBranches(context, camera, branches, grid, scale);
  if (camera.scale >= SYMBOLS_FROM) paintSymbols(context, branches, grid, flow);
  paintBuses(context, camera, buses, grid, scale);
  if (camera.hasLabels) paintLabels(context, camera, { buses, branches, marks }, grid, scale);
  return buses.length + branches.length;
}

// Changing a canvas's style is dear, so elements are drawn shade by shade; -1 is for those with none.
function byShade(elements, shadeOf) {
  const groups = new Map();
  for (const element of elements) {
    const shade = shadeOf?.(element.row) ?? -1;
    if (!groups.has(shade)) groups.set(shade, []);
    groups.get(shade).push(element);
  }
  return [...groups].sort(([a], [b]) => a - b);
}

export function strokeLine(context, [x1, y1, x2, y2]) {
  context.beginPath();
  context.moveTo(x1, y1);
  context.lineTo(x2, y2);
  context.stroke();
}

function paintBranches(context, camera, branches, grid, scale) {
  const width = clamp(camera.busRadius / 3.4, 0.45, 1.6);
  const live = branches.filter(({ out }) => !out);
  for (const [shade, group] of byShade(live, scale.branchShade ?? ((row) => grid.isTrunk[row]))) {
    const plain = shade ? [TRUNK_LINE, 1.35] : [LINE, 0.9];
    const weight = 0.9 + 2.4 * (shade / (scale.shades.length - 1)) ** 2;
    const [ink, factor] = scale.branchShade ? [scale.shades[shade], weight] : plain;
    Object.assign(context, { strokeStyle: ink, lineWidth: width * factor });
    for (const { ends } of group) strokeLine(context, ends);
  }
  context.strokeStyle = colour("ink");
  context.lineWidth = Math.max(width, 1);
  context.setLineDash([4, 4]);
  for (const { ends, out } of branches) if (out) strokeLine(context, ends);
  context.setLineDash([]);
}

// Two rings for a transformer, and an arrowhead the way that real power flows.
function paintSymbols(context, branches, grid, flow) {
  context.lineWidth = 1.2;
  context.strokeStyle = colour("steel");
  for (const { row, ends: [x1, y1, x2, y2], out } of branches) {
    const length = Math.hypot(x2 - x1, y2 - y1);
    if (length < SYMBOL_ROOM) continue;
    const [dx, dy, x, y] = [(x2 - x1) / length, (y2 - y1) / length, (x1 + x2) / 2, (y1 + y2) / 2];
    const sign = out ? 0 : Math.sign(Math.round(10 * flow?.branches.p_from_mw[row]));
    context.beginPath();
    if (grid.branches.is_transformer[row]) {
      for (const side of [-2.6, 2.6]) {
        context.moveTo(x + side * dx + 4.2, y + side * dy);
        context.arc(x + side * dx, y + side * dy, 4.2, 0, 2 * Math.PI);
      }
      context.fillStyle = colour("canvas");
      context.fill();
      context.stroke();
    } else if (sign) {
      context.moveTo(x + 4.5 * sign * dx, y + 4.5 * sign * dy);
      context.lineTo(x - 3 * sign * dx + 3.2 * dy, y - 3 * sign * dy - 3.2 * dx);
      context.lineTo(x - 3 * sign * dx - 3.2 * dy, y - 3 * sign * dy + 3.2 * dx);
      context.fillStyle = colour("steel");
      context.fill();
    }
  }
}

function paintBuses(context, camera, buses, grid, scale) {
  const radius = camera.busRadius;
  const outlined = radius >= OUTLINES_FROM;
  context.strokeStyle = colour("soft-ink");
  context.lineWidth = clamp(radius / 5, 0.6, 1.3);
  for (const [shade, group] of byShade(buses.filter(({ dead }) => !dead), scale.busShade)) {
    // With no outline a plain bus says nothing, and would only hide the lines.
    if (shade < 0 && !outlined) continue;
    context.fillStyle = scale.shades[shade] ?? PLAIN_BUS;
    for (const { row, x, y } of group) {
      if (!outlined) {
        context.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
        continue;
      }
      context.beginPath();
      if (grid.hasUnit[row]) context.rect(x - radius, y - radius, 2 * radius, 2 * radius);
      else context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
  }
  const arm = Math.max(radius * 0.8, 2.5);
  context.strokeStyle = colour("ink");
  context.lineWidth = 2;
  for (const { x, y } of buses.filter(({ dead }) => dead)) {
    strokeLine(context, [x - arm, y - arm, x + arm, y + arm]);
    strokeLine(context, [x - arm, y + arm, x + arm, y - arm]);
  }
}
