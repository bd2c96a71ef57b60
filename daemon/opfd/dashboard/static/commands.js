// Sends an operator's commands, asks first where a slip would matter, and tells of every refusal.

import { byId, make, setText } from "./dom.js";
import { store } from "./store.js";

const NOTICE_MS = 10000;
let noticeTimer = 0;

// The token leaves the address bar, where anyone behind the operator could read it, and stays with the tab.
const url = new URL(location.href);
if (url.searchParams.has("token")) {
  sessionStorage.setItem("token", url.searchParams.get("token"));
  history.replaceState(null, "", url.pathname);
}
const token = sessionStorage.getItem("token");

export const mayCommand = () => store.link.commands && token !== null;

export async function send(command) {
  const request = { method: "POST", headers: { Authorization: `Bearer ${token}` }, body: JSON.stringify(command) };
  try {
    const reply = await fetch("command", request);
    tell(reply.ok ? "" : `The command failed: ${await reply.text()}`);
  } catch {
    tell("The dashboard did not answer: the command may not have arrived.");
  }
}

function tell(text) {
  const notice = byId("notice");
  setText(notice, text);
  notice.hidden = !text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (notice.hidden = true), NOTICE_MS);
}

// Offers commands by their labels, and sends the one that is chosen. Cancel has the focus.
export function offer(title, text, commands) {
  const dialog = byId("question");
  setText(byId("question-title"), title);
  setText(byId("question-text"), text);
  const answers = Object.entries(commands).map(([label, command]) => {
    const answer = make("button", "", label);
    answer.addEventListener("click", () => send(command));
    return answer;
  });
  byId("question-answers").replaceChildren(Object.assign(make("button", "", "Cancel"), { autofocus: true }), ...answers);
  dialog.showModal();
}
