// The socket to the dashboard. The page asks for changes, draws them, and only then asks again. Whatever
// goes wrong, it says that it is stale and keeps trying.

import { Grid } from "./grid.js";
import { store, update } from "./store.js";

const ARRAYS = { f4: Float32Array, i4: Int32Array, u1: Uint8Array };
const SILENCE_MS = 3500; // the dashboard has changes each second
const GIVE_UP_MS = 30000; // on a silent socket: long enough for a large network over a slow line
const RETRY_MS = 1000;

let socket = null;
let heardAt = performance.now();
let openedAt = 0;

// See parts.py for the layout.
export function unpack(buffer) {
  const headerBytes = new DataView(buffer).getUint32(0, true);
  const header = new TextDecoder().decode(new Uint8Array(buffer, 4, headerBytes));
  return JSON.parse(header, (_, value) => {
    if (!value?.array) return value;
    const [type, offset, length] = value.array;
    return new ARRAYS[type](buffer, 4 + headerBytes + offset, length);
  });
}

function apply({ network, ...changes }) {
  if (network && network.version !== store.grid?.version) {
    Object.assign(changes, { grid: new Grid(network), selection: null, outage: null });
  }
  heardAt = performance.now();
  update(changes);
}

function connect() {
  const url = new URL("live", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const own = (socket = new WebSocket(url));
  let changes = {};
  openedAt = performance.now();
  own.binaryType = "arraybuffer";
  own.onopen = () => own.send("");
  own.onmessage = ({ data }) => {
    // An empty text ends the changes. Parts are applied together, so a state never meets another network.
    if (data) return Object.assign(changes, unpack(data));
    apply(changes);
    changes = {};
    const askAgain = () => own.readyState === WebSocket.OPEN && own.send("");
    if (document.hidden) setTimeout(askAgain, RETRY_MS);
    else afterFrame(askAgain);
  };
  own.onclose = reconnect;
}

// A page that is hidden in the meantime gets no frame, but must go on for the alarms in its title.
function afterFrame(action) {
  const once = () => {
    clearTimeout(timer);
    cancelAnimationFrame(frame);
    action();
  };
  const [timer, frame] = [setTimeout(once, RETRY_MS), requestAnimationFrame(once)];
}

async function reconnect() {
  socket.onclose = socket.onmessage = null;
  socket.close();
  socket = null;
  markLost();
  // A refused socket does not say why; a plain request does.
  const reply = await fetch(".", { method: "HEAD", signal: AbortSignal.timeout(SILENCE_MS) }).catch(() => null);
  update({ link: { ...store.link, refused: reply?.status === 401 } });
  setTimeout(connect, RETRY_MS);
}

function markLost() {
  update({ link: { ...store.link, live: false, lost_s: (performance.now() - heardAt) / 1000 } });
}

export function startLink() {
  connect();
  setInterval(() => {
    const now = performance.now();
    if (now - heardAt > SILENCE_MS) markLost();
    if (socket && now - Math.max(heardAt, openedAt) > GIVE_UP_MS) reconnect();
  }, 500);
}
