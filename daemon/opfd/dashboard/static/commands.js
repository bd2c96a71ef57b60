// Sends an operator's commands, asks first where a slip would matter, and tells of every refusal.

import { byId, make, setText } from "./dom.js";
import { follow, store } from "./store.js";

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
      const words = await reply.text();
      if (!reply.ok) return tell(`The command failed: ${words}`);
      if (words) tell(words);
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

// Offers actions by their labels, and calls the chosen one with the reason given, once the form is valid.
// A `reason` is "optional" or "required". Cancel has the focus.
export function offer(title, text, actions, { reason: need = null, fields = [] } = {}) {
  const [dialog, reason] = [byId("question"), byId("question-reason")];
  Object.assign(reason, { hidden: !need, required: need === "required", value: "" });
  dialog.onkeydown = ({ key, target }) => key !== "Enter" || target.matches("button"); // it would press Cancel
  byId("question-fields").replaceChildren(...fields);
  setText(byId("question-title"), title);
  setText(byId("question-text"), text);
  const answers = Object.entries(actions).map(([label, act]) => {
    const answer = make("button", "", label);
    answer.addEventListener("click", () => reason.form.checkValidity() && act(reason.value));
    return answer;
  });
  const cancel = Object.assign(make("button", "", "Cancel"), { autofocus: true, formNoValidate: true });
  byId("question-answers").replaceChildren(cancel, ...answers);
  dialog.showModal();
}

// In another network, the id that a question was about may be another element's.
follow(["grid"], () => {
  if (!byId("question").open) return;
  byId("question").close();
  tell("The network has changed, so nothing was sent.");
});
