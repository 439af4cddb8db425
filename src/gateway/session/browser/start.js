// WebKit's first page in Wix's frame. It starts wixgate's service worker, and then loads the app's
// page with the session in its URL. If the worker cannot start, the page is loaded all the same.
(async () => {
  "use strict";
  const TIMEOUT_MS = 3000;

  const script = /** @type {HTMLScriptElement} */ (document.currentScript);
  const workerUrl = new URL("session-worker.js", script.src).href;

  async function startWorker() {
    const registrations = await navigator.serviceWorker.getRegistrations();
    const workers = registrations.flatMap(({ active, waiting, installing }) => active ?? waiting ?? installing ?? []);
    // The app's own worker is never displaced.
    if (workers.some((worker) => worker.scriptURL !== workerUrl)) return;
    await navigator.serviceWorker.register(workerUrl, { scope: new URL("..", workerUrl).href });
    await navigator.serviceWorker.ready;
  }

  await Promise.race([startWorker().catch(() => {}), new Promise((resolve) => setTimeout(resolve, TIMEOUT_MS))]);
  const url = new URL(location.href);
  url.search += `&wixgate_session=${script.dataset.session}`;
  location.replace(url);
})();
