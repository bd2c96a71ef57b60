// Numbers and times as an operator reads them. What is not known is a dash, never a zero.

const formats = new Map();
const DIGITS = { pu: 3, deg: 1, MW: 1, MVAr: 1, MVA: 1, kV: 1, A: 0, "%": 0 };

export function number(value, digits = 0) {
  if (!Number.isFinite(value)) return "–";
  if (!formats.has(digits)) {
    const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
    formats.set(digits, new Intl.NumberFormat("en-US", options));
  }
  return formats.get(digits).format(value).replace("-", "−");
}

// About three significant figures, or the whole part.
export function brief(value) {
  const size = Math.abs(value);
  if (size >= 1e6 && size < Infinity) return `${brief(value / 1e6)}M`;
  return number(value, size >= 100 || size === 0 ? 0 : size >= 10 ? 1 : size >= 0.1 ? 2 : 4);
}

export function digitsFor(value, unit) {
  if (unit === "kV" && value < 100) return value < 1 ? 3 : 2;
  return Math.abs(value) >= 1000 ? 0 : (DIGITS[unit] ?? 2);
}

export const quantity = (value, unit) => `${number(value, digitsFor(value, unit))} ${unit}`;

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 10) return `${number(Math.max(seconds, 0), 1)} s`;
  if (seconds < 120) return `${number(seconds)} s`;
  if (seconds < 7200) return `${number(seconds / 60)} min`;
  return seconds < 172800 ? `${number(seconds / 3600)} h` : `${number(seconds / 86400)} days`;
}

// The time of day, with the date unless it is today's.
export function moment(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const time = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${time}`;
}

export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
