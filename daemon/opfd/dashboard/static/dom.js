// Building and changing elements. Text goes in only as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

// Text that has not changed is left alone: a screen reader would announce it again.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function button(label, onPress) {
  const element = make("button", "", label);
  element.addEventListener("click", (event) => {
    event.stopPropagation();
    onPress();
  });
  return element;
}

// Shows which of a group's buttons has `value` as its data attribute `name`.
export function press(group, name, value) {
  for (const each of group.children) each.setAttribute("aria-pressed", each.dataset[name] === value);
}

const rootStyle = getComputedStyle(document.documentElement);
const colours = new Map();

export function colour(name) {
  if (!colours.has(name)) colours.set(name, rootStyle.getPropertyValue(`--${name}`));
  return colours.get(name);
}

const fontFamily = rootStyle.fontFamily;
export const font = (pixels, weight = 400) => `${weight} ${pixels}px ${fontFamily}`;

// A blank canvas, sharp on any screen, whose context counts in CSS pixels.
export function blank(canvas, width, height) {
  const ratio = window.devicePixelRatio;
  const [wide, high] = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== wide || canvas.height !== high) Object.assign(canvas, { width: wide, height: high });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}
