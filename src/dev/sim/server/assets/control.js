// What the pages' scripts share. They write text only through textContent, never as HTML.

/** The failure of a command that got no answer. */
export class Unreachable extends Error {
  message = "The simulator does not answer. This page carries on when wixgate runs again.";
}

/**
 * Runs a command of the control API, which docs/development.md describes.
 * @param {string} command
 * @returns {Promise<any>}
 */
export async function control(command, fields = {}) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(fields) };
  const reply = await fetch(`/_sim/${command}`, request).catch(() => Promise.reject(new Unreachable()));
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.message);
  return answer;
}

/** @type {(parent: ParentNode, selector: string) => HTMLElement} */
export const partOf = (parent, selector) => /** @type {HTMLElement} */ (parent.querySelector(selector));

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => partOf(document, `#${id}`);

/** @param {string} id */
export function fromTemplate(id) {
  const { content } = /** @type {HTMLTemplateElement} */ (byId(id));
  return partOf(document.importNode(content, true), "*");
}

/**
 * The class that colours an HTTP status.
 * @param {number | null} status
 */
export const toneOf = (status) => (!status || status >= 500 ? "bad" : status >= 400 ? "warn" : "good");

/** @type {(badge: HTMLElement, text: string | number, tone?: string) => void} */
export function setBadge(badge, text, tone) {
  badge.textContent = String(text);
  badge.classList.remove("good", "warn", "bad");
  if (tone) badge.classList.add(tone);
}
