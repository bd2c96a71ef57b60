// The header and the tiles. A page that has lost the daemon answers none of them.

import { mayCommand, offer, send } from "../commands.js";
import { byId, setText } from "../dom.js";
import { capital, count, duration } from "../format.js";
import { awaitsAck, follow, store } from "../store.js";

const TILES = ["limits", "loop", "age", "cost", "outages"];
const NO_TOKEN = "To send commands, open the page with ?token=TOKEN after its address.";
const NO_COMMANDS = "To send commands, start the dashboard with --allow-commands.";

function whyStale({ refused, lost_s: lost, silent_s: silent, clock, problem }) {
  if (refused) return "STALE: the dashboard has a new token. Open the page again with it.";
  if (lost !== undefined) return `STALE: no contact with the dashboard for ${duration(lost)}. Trying again.`;
  const cause = problem ? capital(problem) : "";
  if (silent) return `STALE: no word from the daemon for ${duration(silent)}. ${cause || "Trying again."}`;
  return clock === undefined ? "Connecting…" : `Waiting for the daemon. ${cause || "Is it running, and are the keys right?"}`;
}

function renderTiles() {
  const { link, summary } = store;
  for (const name of TILES) {
    const [tile, known] = [byId(`tile-${name}`), summary?.[name]];
    const unknown = { text: "Not known", note: known ? `last seen: ${known.text}` : "", level: "normal" };
    const { text, note, level } = link.live && known ? known : unknown;
    tile.dataset.level = level;
    tile.title = note;
    setText(tile.querySelector(".answer"), text);
    setText(tile.querySelector(".note"), note);
  }
  byId("tile-outages").hidden = !summary?.outages;
  const change = byId("change-mode");
  change.hidden = !(mayCommand() && link.live && summary);
  setText(change, summary?.mode === "closed_loop" ? "Open loop…" : "Close loop…");
}

function renderHeader() {
  const { link, grid, alarms } = store;
  document.body.classList.toggle("stale", !link.live);
  setText(byId("stale-banner"), link.live ? "" : whyStale(link));
  setText(byId("network-name"), grid?.name ?? "");
  const size = grid && [count(grid.size("bus"), "bus", "buses"), count(grid.size("gen"), "unit"), count(grid.size("branch"), "branch", "branches")];
  setText(byId("network-size"), link.problem ? `No diagram: ${link.problem}` : (size?.join(" · ") ?? ""));
  setText(byId("access"), mayCommand() ? "Commands on" : link.commands ? "Read-only: no token" : "Read-only");
  byId("access").title = mayCommand() ? "" : link.commands ? NO_TOKEN : NO_COMMANDS;
  setText(byId("clock"), new Date().toLocaleTimeString("en-GB"));
  const waiting = alarms.filter(awaitsAck).length;
  document.title = `${!link.live ? "STALE · " : waiting ? `(${waiting}) ` : ""}${grid ? `${grid.name} · ` : ""}opfd`;
}

function changeMode() {
  const { mode, suspended } = store.summary;
  const [open, close] = ["advisory", "closed_loop"].map((wanted) => (reason) => send({ command: "mode", mode: wanted, reason }));
  const ask = (title, text, actions) => offer(title, text, actions, { reason: "optional" });
  if (mode === "closed_loop") {
    ask("Open the loop?", "Setpoints become advice, and are no longer applied to the grid.", { "Open the loop": open });
  } else if (suspended) {
    const text = `${capital(suspended)}. Once the loop is closed, setpoints are applied to the grid again.`;
    ask("Close the loop?", text, { "Leave it open": open, "Close the loop": close });
  } else {
    ask("Close the loop?", "From now on, setpoints are applied to the grid.", { "Close the loop": close });
  }
}

export function startSummary() {
  byId("change-mode").addEventListener("click", changeMode);
  follow(["summary", "link"], renderTiles);
  follow(["grid", "link", "alarms"], renderHeader);
}
