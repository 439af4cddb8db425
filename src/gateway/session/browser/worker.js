// wixgate's service worker, for WebKit only. Inside Wix's frame, WebKit cuts the Referer header down
// to its origin. A service worker still sees the whole referrer, so this one copies the session from
// there into the request's URL. It keeps no state, so two sites' tabs cannot be mixed up.
"use strict";
const PARAMETER = "wixgate_session";
const worker = /** @type {ServiceWorkerGlobalScope} */ (/** @type {unknown} */ (self));

worker.addEventListener("install", () => worker.skipWaiting());

worker.addEventListener("fetch", (event) => {
  const { request } = event;
  const url = new URL(request.url);
  if (url.origin !== location.origin || url.searchParams.has(PARAMETER) || url.pathname.includes("/_wix/session")) return;
  // Every site's tab would share a worker that was asked for under the same URL.
  if (request.destination === "sharedworker") return;
  if (!request.referrer.startsWith(`${location.origin}/`)) return;
  const session = new URL(request.referrer).searchParams.get(PARAMETER);
  if (!session) return;

  url.search += `${url.search && "&"}${PARAMETER}=${encodeURIComponent(session)}`;
  // A script could tell a redirected `fetch` from a plain one, and WebKit drops a form's body at a
  // worker's redirect. So those are sent on from here.
  const hasBody = !["GET", "HEAD"].includes(request.method);
  event.respondWith(request.destination === "" || hasBody ? send(request, url, hasBody) : Response.redirect(url, 307));
});

/**
 * Sends the same request to another URL.
 * @param {Request} request
 * @param {URL} url
 * @param {boolean} hasBody
 * @returns {Promise<Response>}
 */
async function send(request, url, hasBody) {
  const { method, headers, credentials, cache, redirect, integrity, signal, referrer, referrerPolicy } = request;
  const mode = request.mode === "navigate" ? "same-origin" : request.mode;
  const body = hasBody ? await request.arrayBuffer() : null;
  const reply = await fetch(url, { method, headers, body, mode, credentials, cache, redirect, integrity, signal, referrer, referrerPolicy });
  return hasBody ? reply : uncacheable(reply);
}

/**
 * WebKit keeps a worker's reply in memory under the URL that the page asked for. That URL has no
 * session, so another site's page would get the same reply.
 * @param {Response} reply
 * @returns {Response}
 */
function uncacheable(reply) {
  if (reply.type.startsWith("opaque") || reply.headers.get("Cache-Control")?.includes("no-store")) return reply;
  // A copy would hide the redirect from the page, so the page follows it again itself.
  if (reply.redirected) return Response.redirect(reply.url, 307);
  const copy = new Response(reply.body, reply);
  copy.headers.set("Cache-Control", "no-store");
  return copy;
}
