// What came of each site's last action. The chosen site's is shown below the tools.
import { Unreachable, byId, partOf, setBadge } from "./control.js";

/**
 * @typedef {object} Result
 * @property {string | number} badge
 * @property {string} [tone]
 * @property {string} summary
 * @property {string} [details]
 * @property {{label: string, run: () => void}} [next] A button for what the developer may do next.
 * @property {Error} [error]
 *
 * @typedef {() => Promise<Result | void>} Action
 * @typedef {{result?: Result | void, isDone: boolean}} Attempt
 */

/** A quicker action shows no sign of waiting, which would only flicker. */
const QUICK_MS = 200;

/** @type {Map<string, Attempt>} By instance id. */
const attempts = new Map();
let chosen = "";

/** @param {string} site */
export function showResultOf(site) {
  chosen = site;
  const box = byId("result");
  const result = attempts.get(site)?.result;
  box.hidden = !result;
  if (!result) return;
  setBadge(partOf(box, ".badge"), result.badge, result.tone);
  partOf(box, ".summary").textContent = result.summary;
  partOf(box, "pre").textContent = result.details ?? "";
  const button = partOf(box, "button");
  button.hidden = !result.next;
  button.textContent = result.next?.label ?? "";
  button.onclick = result.next?.run ?? null;
}

/**
 * Runs an action, and keeps its result or its failure under `site`, whichever site is chosen by then.
 * @param {string} site
 * @param {Action} action
 * @param {{retry?: boolean}} [options] Whether a failure offers to run the action again.
 */
export async function run(site, action, options = {}) {
  /** @type {Attempt} */
  const attempt = { isDone: false };
  const report = (/** @type {Result | void} */ result) => {
    attempt.result = result;
    if (site !== chosen || attempts.get(site) !== attempt) return;
    showResultOf(site);
    byId("result").scrollIntoView({ block: "nearest" });
  };
  attempts.set(site, attempt);
  report();
  const waiting = setTimeout(report, QUICK_MS, { badge: "Waiting", summary: "There is no answer yet." });
  const next = options.retry ? { label: "Try again", run: () => run(site, action, options) } : undefined;
  report(await action().catch((error) => ({ badge: "Failed", tone: "bad", summary: error.message, next, error })));
  clearTimeout(waiting);
  attempt.isDone = true;
  dispatchEvent(new Event("changed"));
}

/**
 * Makes an event handler that runs `action` for the chosen site.
 * @type {(action: Action, options?: {retry?: boolean}) => (event: Event) => void}
 */
export const handler = (action, options) => (event) => {
  event.preventDefault();
  run(chosen, action, options);
};

/** Removes the chosen site's result, unless it is still awaited. */
export function dismissResult() {
  if (attempts.get(chosen)?.isDone) attempts.delete(chosen);
  showResultOf(chosen);
}

/** Removes the failures that no longer hold once the simulator answers again. */
export function dismissUnreachable() {
  for (const [site, { result }] of attempts) {
    if (!(result?.error instanceof Unreachable)) continue;
    attempts.delete(site);
    showResultOf(chosen);
  }
}
