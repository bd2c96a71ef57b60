// Which element lies under a pointer.

import { clamp } from "./camera.js";

const REACH = 6; // pixels beyond an element's edge

// The nearest bus within reach, else the nearest branch, else null.
export function pick(camera, grid, [left, top], reach = REACH) {
  const { x, y } = grid.buses;
  const toBus = (row) => Math.hypot(camera.left(x[row]) - left, camera.top(y[row]) - top) - camera.busRadius;
  const toBranch = (row) => {
    const [x1, y1, x2, y2] = camera.segment(grid, row);
    const [dx, dy] = [x2 - x1, y2 - y1];
    const along = clamp(((left - x1) * dx + (top - y1) * dy) / (dx * dx + dy * dy || 1), 0, 1);
    return Math.hypot(x1 + along * dx - left, y1 + along * dy - top);
  };
  return nearest(grid, "bus", toBus, reach) ?? nearest(grid, "branch", toBranch, reach);
}

function nearest(grid, element, distanceTo, reach) {
  let found = null;
  for (let row = 0, rows = grid.size(element); row < rows; row++) {
    const distance = distanceTo(row);
    if (distance < reach) [found, reach] = [{ element, row }, distance];
  }
  return found;
}
