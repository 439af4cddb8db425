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
  if (!request.referrer.startsWith(`${location.origin}/`)) return;
  const session = new URL(request.referrer).searchParams.get(PARAMETER);
  if (!session) return;

  url.search += `${url.search && "&"}${PARAMETER}=${encodeURIComponent(session)}`;
  // A script could tell a redirected `fetch` from a plain one, so those are sent on from here.
  event.respondWith(request.destination === "" ? send(request, url) : Response.redirect(url, 307));
});

/**
 * The same request, to another URL.
 * @param {Request} request
 * @param {URL} url
 * @returns {Promise<Response>}
 */
async function send(request, url) {
  const { method, headers, mode, credentials, cache, redirect, integrity, signal, referrer, referrerPolicy } = request;
  if (mode === "navigate") return Response.redirect(url, 307);
  const body = ["GET", "HEAD"].includes(method) ? null : await request.arrayBuffer();
  return fetch(url, { method, headers, body, mode, credentials, cache, redirect, integrity, signal, referrer, referrerPolicy });
}
