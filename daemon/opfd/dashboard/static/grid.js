// The network's fixed facts. A place in it is {element, row}: "bus", "gen" or "branch", and a 0-based row.

import { number } from "./format.js";

const NOUNS = { bus: "Bus", gen: "Unit", branch: "Branch" };
const LEAST_TRUNK_SHARE = 0.05; // of the branches: a few lines at a still higher voltage are not the whole trunk

export class Grid {
  constructor(network) {
    Object.assign(this, network);
    this.tables = { bus: this.buses, gen: this.gens, branch: this.branches };
    this.busRows = new Map(Array.from(this.buses.id, (id, row) => [id, row]));
    this.hasUnit = new Uint8Array(this.buses.id.length);
    for (const bus of this.gens.bus) this.hasUnit[bus] = 1;
    // What is minimized, and so what a price is counted in.
    this.worthUnit = this.objective === "losses" ? "MW" : "$/h";
    this.priceUnit = this.objective === "losses" ? "MW/MW" : "$/MWh";
    // A case without voltage levels has zeros there, or ones throughout.
    this.hasAnyKv = this.buses.base_kv.some((kv) => kv > 0 && kv !== 1);
    this.isTrunk = trunks(this.branches, this.buses.base_kv);
    this.lane = lanes(this.branches, this.buses.id.length);
  }

  // With the same decimals throughout, so that a price's parts are seen to add up.
  price(value) {
    return `${number(value, this.objective === "losses" ? 4 : 2)} ${this.priceUnit}`;
  }

  hasKv(bus) {
    return this.hasAnyKv && this.buses.base_kv[bus] > 0;
  }

  // Whether a branch has the same known voltage level at both ends.
  hasOneKv(row) {
    const [from, to] = this.ends({ element: "branch", row });
    return this.hasKv(from) && this.buses.base_kv[from] === this.buses.base_kv[to];
  }

  // I = S / (√3 U)
  amperes(bus, mva, vmPu) {
    return (1000 * mva) / (Math.sqrt(3) * vmPu * this.buses.base_kv[bus]);
  }

  size(element) {
    return this.tables[element].id.length;
  }

  // The place of anything that has `element` and `element_id`, or null.
  locate({ element, element_id: id }) {
    if (!this.tables[element]) return null;
    const row = element === "bus" ? this.busRows.get(id) : id - 1;
    return row >= 0 && row < this.size(element) ? { element, row } : null;
  }

  number({ element, row }) {
    return `${NOUNS[element]} ${this.tables[element].id[row]}`;
  }

  nameOf(place) {
    const { element, row } = place;
    const given = this.tables[element].name?.[row];
    if (given || element === "bus") return given || this.number(place);
    if (element === "gen") return `${this.number(place)} at ${this.buses.name ? "" : "bus "}${this.busLabel(this.gens.bus[row])}`;
    const { from, to, is_transformer: isTransformer } = this.branches;
    return `${isTransformer[row] ? "Transformer" : "Line"} ${this.busLabel(from[row])} – ${this.busLabel(to[row])}`;
  }

  busLabel(row) {
    return this.buses.name?.[row] || String(this.buses.id[row]);
  }

  // The rows of the one or two buses at which a place lies.
  ends({ element, row }) {
    if (element === "branch") return [this.branches.from[row], this.branches.to[row]];
    return [element === "gen" ? this.gens.bus[row] : row];
  }

  point(place) {
    const ends = this.ends(place);
    const mean = (column) => (column[ends[0]] + column[ends.at(-1)]) / 2;
    return [mean(this.buses.x), mean(this.buses.y)];
  }

  neighbours(place) {
    if (place.element !== "bus") return [...new Set(this.ends(place))].map((row) => ({ element: "bus", row }));
    const found = [];
    this.gens.bus.forEach((bus, row) => bus === place.row && found.push({ element: "gen", row }));
    const { from, to } = this.branches;
    from.forEach((bus, row) => (bus === place.row || to[row] === place.row) && found.push({ element: "branch", row }));
    return found;
  }
}

// 1 for the lines of the highest voltages, in a network that also has lower ones.
function trunks({ from, to }, kv) {
  const levels = Array.from(from, (bus, row) => Math.min(kv[bus], kv[to[row]]));
  const sorted = Float32Array.from(levels).sort();
  const high = sorted[Math.floor(sorted.length * (1 - LEAST_TRUNK_SHARE))];
  return Uint8Array.from(levels, (level) => level >= high && level > sorted[0]);
}

// How many line widths to its left each branch is drawn, so that parallel ones lie side by side.
function lanes({ from, to }, busCount) {
  const corridors = new Map();
  from.forEach((bus, row) => {
    const key = Math.min(bus, to[row]) * busCount + Math.max(bus, to[row]);
    if (!corridors.has(key)) corridors.set(key, []);
    corridors.get(key).push(row);
  });
  const lane = new Float32Array(from.length);
  for (const rows of corridors.values()) {
    rows.forEach((row, k) => (lane[row] = (k - (rows.length - 1) / 2) * (from[row] < to[row] ? 1 : -1)));
  }
  return lane;
}
