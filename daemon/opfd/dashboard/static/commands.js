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

// One after another, and none after one that fails.
export async function send(...commands) {
  const headers = { Authorization: `Bearer ${token}` };
  tell("");
  try {
    for (const command of commands) {
      const reply = await fetch("command", { method: "POST", headers, body: JSON.stringify(command) });
      if (!reply.ok) return tell(`The command failed: ${await reply.text()}`);
    }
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

// Offers actions by their labels, and calls the chosen one with the reason given. Cancel has the focus.
export function offer(title, text, actions, { withReason = false } = {}) {
  const [dialog, reason] = [byId("question"), byId("question-reason")];
  Object.assign(reason, { hidden: !withReason, value: "" });
  reason.onkeydown = (event) => event.key !== "Enter"; // Enter would press Cancel, and lose the words
  setText(byId("question-title"), title);
  setText(byId("question-text"), text);
  const answers = Object.entries(actions).map(([label, act]) => {
    const answer = make("button", "", label);
    answer.addEventListener("click", () => act(reason.value));
    return answer;
  });
  byId("question-answers").replaceChildren(Object.assign(make("button", "", "Cancel"), { autofocus: true }), ...answers);
  dialog.showModal();
}
