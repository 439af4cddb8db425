// Sessions are turned off, so wixgate's service worker removes itself.
"use strict";
const retired = /** @type {ServiceWorkerGlobalScope} */ (/** @type {unknown} */ (self));

retired.addEventListener("install", () => retired.skipWaiting());
retired.addEventListener("activate", (event) => event.waitUntil(retired.registration.unregister()));
