// The daemon's role and epoch in the header, and behind it every connection with its state.

import { mayCommand, offer, send } from "../commands.js";
import { byId, setText } from "../dom.js";
import { follow, store } from "../store.js";
import { Rows, textRow } from "./rows.js";

function build() {
  const { element, fill } = textRow(["note", "text", "text"], ({ kind, name, state }) => [kind, name, state]);
  return {
    element,
    fill(link) {
      fill(link);
      element.classList.toggle("faulty", !link.is_sound);
    },
  };
}

function askHandover() {
  const { standbys } = store.links;
  const handOver = ({ command, host }) => (reason) => {
    const isOwnEndpoint = standbys.filter((each) => each.command === command).length === 1;
    send({ command: "handover", to: isOwnEndpoint ? command : host, reason });
  };
  const warnings = standbys.filter(({ unfit }) => unfit).map(({ name, unfit }) => `${name} would open the loop, because ${unfit}.`);
  const text = ["The active daemon becomes a standby, and the epoch rises.", ...warnings].join(" ");
  offer("Hand over to a standby?", text, Object.fromEntries(standbys.map((each) => [`To ${each.name}`, handOver(each)])), { reason: "optional" });
}

export function startLinks() {
  const [opener, handover] = [byId("show-links"), byId("hand-over")];
  const rows = new Rows(byId("link-rows"), { key: ({ kind, name }) => `${kind} ${name}`, build, open: () => {} });
  opener.addEventListener("click", () => byId("links").showModal());
  handover.addEventListener("click", askHandover);
  follow(["links", "link"], () => {
    const links = store.link.lost_s === undefined ? store.links : null; // without the dashboard, nothing is known
    setText(opener, links?.text ?? "Links");
    opener.classList.toggle("faulty", links?.is_sound === false);
    handover.hidden = !(mayCommand() && links?.standbys.length);
    rows.show(links?.rows ?? [], "Not known: there is no contact with the dashboard");
  });
}
