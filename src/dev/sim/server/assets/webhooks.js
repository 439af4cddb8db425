// Sending a webhook and saying what became of it, and asking where to send one that has no clear route.
import { byId, control, fromTemplate, partOf, toneOf } from "./control.js";
import { handler } from "./results.js";

/**
 * @typedef {import("./results.js").Result} Result
 * @typedef {{status: number, body: string, elapsed_ms: number}} Answer
 * @typedef {{id: number, instance_id: string, event_type: string, paths: string[]}} Held
 */

/** Wix takes a slower answer to a webhook for a failure, and sends it again. */
const DEADLINE_MS = 1250;
/** The first attempt of a queued webhook is looked for this often, and this many times: two minutes in all. */
const POLL_MS = 250;
const POLLS = 480;

/** @type {(what: string, answer: Answer, warning?: string) => Result} */
export function describeAnswer(what, { status, body, elapsed_ms }, warning = "") {
  const summary = `${what} was answered in ${elapsed_ms} ms. ${warning}`;
  return { badge: status, tone: warning && status < 400 ? "warn" : toneOf(status), summary, details: body };
}

/** @param {{instance_id: string, event_type: string, data: unknown, path?: string}} event */
export async function sendWebhook(event) {
  return describeSent(event.event_type, await control("send-webhook", event));
}

/** @type {(eventType: string, sent: Answer & {held?: number, queued_as?: string}) => Promise<Result>} */
async function describeSent(eventType, sent) {
  if (sent.held !== undefined) {
    return { badge: "Held", tone: "warn", summary: `${eventType} is sent once you choose its route, at the top of the page.` };
  }
  if (sent.queued_as) return firstAttempt(eventType, sent.queued_as);
  const failed = sent.status !== 200 || sent.elapsed_ms > DEADLINE_MS;
  return describeAnswer(eventType, sent, failed ? `Wix wants 200 within ${DEADLINE_MS} ms, and would retry.` : "");
}

/**
 * A queued route answers 200 whatever the app will do, so the result is that of the first delivery.
 * @type {(eventType: string, requestId: string) => Promise<Result>}
 */
async function firstAttempt(eventType, requestId) {
  for (let poll = 0; poll < POLLS; poll++) {
    /** @type {{queue: {request_id: string, status: number | null, duplicate: boolean, reason: string, body: string}[]}} */
    const { queue } = await control("activity");
    const entry = queue.filter((entry) => entry.request_id === requestId).pop();
    if (entry) {
      const [badge, tone] = queueBadge(entry);
      return { badge, tone, summary: entry.reason, details: entry.body };
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  return { badge: "Queued", tone: "warn", summary: `${eventType} is queued, and the app has not answered yet.` };
}

/**
 * The text and the tone of a queued webhook's entry. Only a 2xx ends the attempts.
 * @type {(entry: {status: number | null, duplicate: boolean}) => [string | number, string]}
 */
export function queueBadge({ status, duplicate }) {
  return duplicate ? ["drop", "warn"] : [status ?? "none", status && status < 300 ? "good" : "bad"];
}

/** @param {{held_webhooks: Held[], sites: {instance_id: string, name: string}[]}} state */
export function showHeld({ held_webhooks, sites }) {
  const question = (/** @type {Held} */ { id, instance_id, event_type, paths }) => {
    const row = fromTemplate("held-webhook");
    const site = sites.find((site) => site.instance_id === instance_id)?.name ?? "a deleted site";
    partOf(row, "b").textContent = `Where should ${event_type} of ${site} go?`;
    const discard = partOf(row, "button");
    discard.onclick = handler(async () => void (await control("release-webhook", { held: id })));
    for (const path of paths) {
      const button = Object.assign(document.createElement("button"), { textContent: path });
      button.onclick = handler(async () => describeSent(event_type, await control("release-webhook", { held: id, path })));
      discard.before(button);
    }
    return row;
  };
  byId("held").hidden = held_webhooks.length === 0;
  partOf(byId("held"), "div").replaceChildren(...held_webhooks.map(question));
}
