// Mouse, touch and keys on the diagram, turned into moves of the camera.

export const ZOOM_STEP = 1.5;
const PAN_STEP = 60; // pixels for each press of an arrow key
const CLICK_SLACK = 4; // pixels that a pointer may slip and still have clicked
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export function listen(surface, camera, { moved, clicked, hovered }) {
  const pointers = new Map();
  let travelled = 0;
  const at = (event) => {
    const box = surface.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };

  surface.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    surface.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, at(event));
    if (pointers.size === 1) travelled = 0;
  });

  surface.addEventListener("pointermove", (event) => {
    const [now, before] = [at(event), pointers.get(event.pointerId)];
    hovered(before ? null : now);
    if (!before) return;
    pointers.set(event.pointerId, now);
    travelled += distance(now, before);
    if (travelled <= CLICK_SLACK) return;
    const other = [...pointers.values()].find((point) => point !== now);
    if (other) camera.zoom(distance(now, other) / (distance(before, other) || 1), ...other);
    else camera.pan(now[0] - before[0], now[1] - before[1]);
    moved();
  });

  surface.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled <= CLICK_SLACK) clicked(at(event));
  });
  surface.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  surface.addEventListener("pointerleave", () => hovered(null));

  const onWheel = (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 33);
    camera.zoom(ZOOM_STEP ** (-pixels / 200), ...at(event));
    hovered(null);
    moved();
  };
  surface.addEventListener("wheel", onWheel, { passive: false });

  surface.addEventListener("keydown", (event) => {
    if (event.key === "Enter") clicked([camera.width / 2, camera.height / 2], Infinity);
    if (!ARROWS[event.key] || event.altKey) return;
    event.preventDefault();
    camera.pan(...ARROWS[event.key].map((sign) => sign * PAN_STEP));
    moved();
  });
}

const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
