// `wixgate dev` adds this script to the top of each of the app's pages. It sends to the simulator what
// the page means for Wix: its calls to Wix's API, and its messages to the dashboard around it.
(() => {
  "use strict";
  const WIX_API = /^https:\/\/[a-z0-9-]+\.wixapis\.com(?=\/)/;
  const DASHBOARD = "https://manage.wix.com";

  const script = document.currentScript;
  const simulator = script?.dataset.simulator;
  // A framework that hydrates the whole document must find only its own elements.
  script?.remove();
  if (!simulator) return;

  /**
   * The simulator's URL for a call to Wix's API, or null for any other URL.
   * @param {unknown} target
   */
  function simulated(target) {
    if (!URL.canParse(String(target), document.baseURI)) return null;
    const { href } = new URL(String(target), document.baseURI);
    return WIX_API.test(href) ? href.replace(WIX_API, () => simulator ?? "") : null;
  }

  window.fetch = new Proxy(window.fetch, {
    apply(fetch, self, args) {
      const url = simulated(args[0] instanceof Request ? args[0].url : args[0]);
      return url ? fetchFrom(url, fetch, args[0], args[1]) : Reflect.apply(fetch, self, args);
    },
  });

  /**
   * @param {string} url
   * @param {typeof window.fetch} fetch
   * @param {RequestInfo} input
   * @param {RequestInit} [options]
   */
  async function fetchFrom(url, fetch, input, options) {
    const request = new Request(input, options);
    const { method, headers, signal } = request;
    // Browsers send a stream only over HTTP/2, so the body is read first.
    const body = ["GET", "HEAD"].includes(method) ? null : await request.arrayBuffer();
    return fetch(url, { method, headers, signal, body });
  }

  XMLHttpRequest.prototype.open = new Proxy(XMLHttpRequest.prototype.open, {
    apply: (open, self, args) => Reflect.apply(open, self, args.map((arg, at) => (at === 1 && simulated(arg)) || arg)),
  });

  // A browser drops a message that names another origin than its receiver's, and another origin's
  // `postMessage` cannot be changed. But a page may replace its own `parent`.
  const frameHost = window.parent;
  if (frameHost === window || frameHost !== window.top) return;

  /** @type {(message: unknown, target?: string | WindowPostMessageOptions, transfer?: Transferable[]) => void} */
  const postToHost = (message, target, transfer) => {
    const options = typeof target === "object" ? target : { targetOrigin: target, transfer };
    const isForWix = options.targetOrigin === DASHBOARD;
    frameHost.postMessage(message, isForWix ? { ...options, targetOrigin: simulator } : options);
  };
  const parent = new Proxy({}, {
    get: (_, name) => (name === "postMessage" ? postToHost : Reflect.get(frameHost, name)),
    set: (_, name, value) => Reflect.set(frameHost, name, value),
  });
  // Under any other host `parent` stays, because the page may compare it with the source of a message.
  const namesWix = new URLSearchParams(location.search).get("origin") === DASHBOARD;
  if (namesWix || location.ancestorOrigins?.[0] === simulator) Object.assign(window, { parent });
})();
