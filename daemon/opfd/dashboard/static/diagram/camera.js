// From the diagram's own units to pixels. Neighbouring buses are about one unit apart, so `scale` is
// also the room that a bus has on the screen, which decides how much detail is drawn.

const MARGIN = [56, 38]; // pixels across and down, for the labels of the outermost buses
const CLOSEST = 1500; // parts buses that share a station
const CLOSEST_FIT = 220;
const LEGIBLE = 22; // the scale from which every bus has room for a label
const FEW_BUSES = 150; // so few are drawn in full however their coordinates crowd them

export class Camera {
  width = 1;
  height = 1;
  x = 0;
  y = 0;
  scale = 1;
  fitted = true; // the whole network stays in view until the operator moves it
  #bounds = { west: 0, east: 0, south: 0, north: 0 };
  #hasFewBuses = false;

  frame({ x, y }) {
    this.#hasFewBuses = x.length <= FEW_BUSES;
    const [least, most] = [(a, b) => Math.min(a, b), (a, b) => Math.max(a, b)];
    this.#bounds = { west: x.reduce(least), east: x.reduce(most), south: y.reduce(least), north: y.reduce(most) };
    if (this.fitted) this.fit();
  }

  resize(width, height) {
    Object.assign(this, { width, height });
    if (this.fitted) this.fit();
  }

  get fitScale() {
    const { west, east, south, north } = this.#bounds;
    const across = Math.max(this.width - 2 * MARGIN[0], 1) / (east - west);
    return Math.min(across, Math.max(this.height - 2 * MARGIN[1], 1) / (north - south), CLOSEST_FIT);
  }

  fit() {
    const { west, east, south, north } = this.#bounds;
    Object.assign(this, { x: (west + east) / 2, y: (south + north) / 2, scale: this.fitScale, fitted: true });
  }

  lookAt(x, y, scale) {
    const { west, east, south, north } = this.#bounds;
    const [reachX, reachY] = [this.width / scale / 2, this.height / scale / 2];
    this.x = clamp(x, west - reachX, east + reachX);
    this.y = clamp(y, south - reachY, north + reachY);
    Object.assign(this, { scale, fitted: false });
  }

  pan(right, down) {
    this.lookAt(this.x - right / this.scale, this.y + down / this.scale, this.scale);
  }

  // What lies under the pixel (left, top) stays there.
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const scale = clamp(this.scale * factor, this.fitScale / 2, CLOSEST);
    const shift = 1 / this.scale - 1 / scale;
    this.lookAt(this.x + (left - this.width / 2) * shift, this.y - (top - this.height / 2) * shift, scale);
  }

  left(x) {
    return (x - this.x) * this.scale + this.width / 2;
  }

  top(y) {
    return (this.y - y) * this.scale + this.height / 2;
  }

  get busRadius() {
    return clamp(this.scale * 0.17, this.#hasFewBuses ? 3.2 : 1.1, 7.5);
  }

  get isLegible() {
    return this.scale >= LEGIBLE;
  }

  get hasLabels() {
    return this.isLegible || this.#hasFewBuses;
  }

  // A branch's two ends in pixels, set to the side if others run beside it.
  segment(grid, row) {
    const { x, y } = grid.buses;
    const [from, to] = [grid.branches.from[row], grid.branches.to[row]];
    const [x1, y1, x2, y2] = [this.left(x[from]), this.top(y[from]), this.left(x[to]), this.top(y[to])];
    if (!grid.lane[row]) return [x1, y1, x2, y2];
    const aside = (grid.lane[row] * this.busRadius * 0.9) / (Math.hypot(x2 - x1, y2 - y1) || 1);
    const [dx, dy] = [(y2 - y1) * aside, (x1 - x2) * aside];
    return [x1 + dx, y1 + dy, x2 + dx, y2 + dy];
  }

  sees(x1, y1, x2 = x1, y2 = y1) {
    const edge = 10;
    return (
      Math.max(x1, x2) > -edge && Math.min(x1, x2) < this.width + edge &&
      Math.max(y1, y2) > -edge && Math.min(y1, y2) < this.height + edge
    );
  }
}

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
