// What the home page's scripts share. They write text only through textContent, never as HTML.

/** Runs a command of the control API, which docs/simulator.md describes. */
export async function control(command, fields = {}) {
  const headers = { "Content-Type": "application/json" };
  const reply = await fetch(`/_sim/${command}`, { method: "POST", headers, body: JSON.stringify(fields) });
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.message);
  return answer;
}

export const byId = (id) => document.getElementById(id);

export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

/** The class that colours an HTTP status. */
export const toneOf = (status) => (!status || status >= 500 ? "bad" : status >= 400 ? "warn" : "good");

export function setBadge(badge, text, tone) {
  badge.textContent = text;
  badge.classList.remove("good", "warn", "bad");
  if (tone) badge.classList.add(tone);
}

/** Shows what came of the last action, below the tools. */
export function showResult({ badge, tone, summary = "", details = "" }) {
  const result = byId("result");
  setBadge(result.querySelector(".badge"), badge, tone);
  result.querySelector(".summary").textContent = summary;
  result.querySelector("pre").textContent = details;
  result.hidden = false;
}

/** Makes an event handler of `action`, which shows its failure instead of throwing it. */
export function handler(action) {
  return async (event) => {
    event.preventDefault();
    byId("result").hidden = true;
    try {
      await action();
    } catch (error) {
      showResult({ badge: "Failed", tone: "bad", summary: error.message });
    }
    dispatchEvent(new Event("changed"));
  };
}
