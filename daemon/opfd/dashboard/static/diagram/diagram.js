// The diagram: two canvases, and when each is drawn. While the operator moves a large network, its
// last picture is slid and stretched instead of being drawn again; the marks over it are always fresh.

import { blank, byId, setText } from "../dom.js";
import { headline } from "../facts.js";
import { FLAG_PARTS } from "../flags.js";
import { follow, shownFlow, store, update } from "../store.js";
import { Camera } from "./camera.js";
import { ZOOM_STEP, listen } from "./gestures.js";
import { showScale } from "./legend.js";
import { paintMarks, placeMarks } from "./marks.js";
import { paintGrid } from "./paint.js";
import { pick } from "./pick.js";
import { scaleFor } from "./scales.js";

const DRAWN_EVERY_FRAME = 500; // elements in view, up to which drawing fits in a frame with no GPU
const SETTLE_MS = 130; // without a move, after which a gesture counts as over
const LONGEST_SLIDE_MS = 1500; // even an endless gesture gets a fresh picture this often
const REVEAL_SCALE = 60; // pixels between buses around a place that is shown

const surface = byId("diagram");
const [gridLayer, markLayer, tooltip] = [byId("grid-layer"), byId("mark-layer"), byId("tooltip")];
const camera = new Camera();
let painted = null; // the camera and the count of elements when the grid layer was last drawn
let outdated = true;
let movedAt = -Infinity;
let frame = 0;

function redraw(wholly) {
  outdated ||= wholly;
  frame ||= requestAnimationFrame(draw);
}

function moved() {
  movedAt = performance.now();
  redraw(true);
}

function draw() {
  frame = 0;
  if (!store.grid) return;
  const now = performance.now();
  const sliding = painted?.count > DRAWN_EVERY_FRAME && now - movedAt < SETTLE_MS;
  const marks = placeMarks(camera, store);
  if (outdated && sliding && now - painted.at < LONGEST_SLIDE_MS) slide();
  else if (outdated) paint(now, marks);
  paintMarks(blank(markLayer, camera.width, camera.height), camera, store.grid, marks);
}

function slide() {
  const stretch = camera.scale / painted.scale;
  const left = camera.left(painted.x) - (stretch * camera.width) / 2;
  const top = camera.top(painted.y) - (stretch * camera.height) / 2;
  gridLayer.style.transform = `translate(${left}px, ${top}px) scale(${stretch})`;
  redraw(false);
}

function paint(now, marks) {
  const scale = scaleFor(store, shownFlow());
  const count = paintGrid(blank(gridLayer, camera.width, camera.height), camera, store.grid, shownFlow(), scale, marks);
  painted = { x: camera.x, y: camera.y, scale: camera.scale, count, at: now };
  outdated = false;
  gridLayer.style.transform = "";
  showScale(scale);
}

function reveal() {
  if (store.selection?.reveal) {
    surface.parentElement.scrollIntoView({ block: "nearest" }); // in a narrow window it lies apart from the lists
    const isInSight = camera.fitted && camera.isLegible;
    if (!isInSight) camera.lookAt(...store.grid.point(store.selection), Math.max(camera.scale, REVEAL_SCALE));
  }
  redraw(true);
}

function hovered(point) {
  const place = point && store.grid && pick(camera, store.grid, point);
  tooltip.hidden = !place;
  surface.classList.toggle("over-element", Boolean(place));
  if (!place) return;
  setText(tooltip, `${store.grid.nameOf(place)}   ${headline(place)}`);
  tooltip.style.left = `${Math.max(Math.min(point[0] + 14, camera.width - tooltip.scrollWidth - 4), 0)}px`;
  tooltip.style.top = `${point[1] + (point[1] > camera.height - 50 ? -32 : 16)}px`;
}

function clicked(point, reach) {
  if (!store.grid) return;
  const place = pick(camera, store.grid, point, reach);
  const here = (alarm) => {
    const at = store.grid.locate(alarm);
    return at?.element === place.element && at.row === place.row;
  };
  update({ selection: place && { ...place, alarm: store.outage ? store.selection?.alarm : store.alarms.find(here)?.id } });
}

export function zoom(steps) {
  camera.zoom(ZOOM_STEP ** steps);
  moved();
}

export function fit() {
  camera.fit();
  redraw(true);
}

export function startDiagram() {
  listen(surface, camera, { moved, clicked, hovered });
  new ResizeObserver(([{ contentRect }]) => {
    camera.resize(contentRect.width, contentRect.height);
    [outdated, movedAt] = [true, -Infinity];
    cancelAnimationFrame(frame);
    draw();
  }).observe(surface);
  byId("zoom-in").addEventListener("click", () => zoom(1));
  byId("zoom-out").addEventListener("click", () => zoom(-1));
  byId("zoom-fit").addEventListener("click", fit);
  follow(["grid"], () => store.grid && camera.frame(store.grid.buses));
  follow(["grid", "limits", "state", "estimate", "outage", "view", "source", "inKv"], () => redraw(true));
  follow(["alarms", ...FLAG_PARTS], () => redraw(camera.hasLabels)); // labels make way for the marks
  follow(["selection"], reveal);
}
