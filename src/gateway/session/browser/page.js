// wixgate adds this script to the top of a signed-in page. Most requests carry the session in their
// Referer, which is the page's URL. This keeps it in that URL, and adds it where there is no Referer.
(() => {
  "use strict";
  const PARAMETER = "wixgate_session";
  /** Browsers cut a longer Referer down to its origin. */
  const LONGEST_REFERER = 4096;

  const script = document.currentScript;
  const session = script?.dataset.session;
  // A framework that hydrates the whole document must find only its own elements.
  script?.remove();
  if (!session) return;

  /** The session in a URL that was built as `location.href + "/export"`, unless another parameter follows. */
  const COPIED_SESSION = new RegExp(`[?&]${PARAMETER}=${session}(?!&)`);

  /**
   * The URL that the app meant, or null if it is another origin's.
   * @param {string | URL} target
   * @returns {URL | null}
   */
  function ownUrl(target) {
    try {
      const url = new URL(String(target).replace(COPIED_SESSION, ""), document.baseURI);
      return `${url.protocol.replace("ws", "http")}//${url.host}` === location.origin ? url : null;
    } catch {
      return null;
    }
  }

  /**
   * The URL with this page's session in place of any other, or unchanged if it is another origin's.
   * @param {string | URL} target
   * @returns {string}
   */
  function withSession(target) {
    const url = ownUrl(target);
    if (!url) return String(target);
    // URLSearchParams would rewrite the app's own parameters.
    const others = url.search.slice(1).split("&").filter((pair) => pair && pair.split("=")[0] !== PARAMETER);
    url.search = [...others, `${PARAMETER}=${session}`].join("&");
    return url.href;
  }

  /**
   * Whether a request from this page must have the session in its URL, because the Referer will not do.
   * @param {string | URL} target
   */
  function needsSessionInUrl(target) {
    if (String(target).includes(PARAMETER)) return true;
    if (location.href.length - location.hash.length > LONGEST_REFERER) return true;
    if (document.querySelector("meta[name=referrer i]")) return true;
    // The app's own service worker is shared by every site's tab, and may cache replies by their URL.
    const worker = navigator.serviceWorker?.controller;
    if (worker) return !worker.scriptURL.includes("/_wix/");
    const isWebKit = /AppleWebKit\//.test(navigator.userAgent) && !/Chrom(e|ium)\//.test(navigator.userAgent);
    return isWebKit && window !== top;
  }

  /**
   * Has a function or a constructor change its arguments first.
   * @param {any} owner
   * @param {string} name
   * @param {(args: any[]) => any[]} change
   */
  function wrap(owner, name, change) {
    owner[name] &&= new Proxy(owner[name], {
      apply: (original, self, args) => Reflect.apply(original, self, change(args)),
      construct: (original, args, subclass) => Reflect.construct(original, change(args), subclass),
    });
  }

  /**
   * Adds the session to the argument at `index`, which is a URL.
   * @param {number} index
   * @param {(target: string | URL) => boolean} [isNeeded]
   * @returns {(args: any[]) => any[]}
   */
  const signUrl = (index, isNeeded = () => true) => (args) =>
    args.map((arg, at) => {
      if (at !== index || !arg) return arg;
      // A Request with a body cannot be copied to another URL, and Firefox does not show whether it has one.
      if (arg instanceof Request) return ["GET", "HEAD"].includes(arg.method) && isNeeded(arg.url) ? new Request(withSession(arg.url), arg) : arg;
      return (typeof arg === "string" || arg instanceof URL) && isNeeded(arg) ? withSession(arg) : arg;
    });

  /**
   * Adds the session to a referrer that a `fetch` names itself, as Turbo's do.
   * @param {any[]} args
   */
  function signReferrer(args) {
    const [input, options] = args;
    const request = input instanceof Request ? input : undefined;
    const referrer = options?.referrer ?? request?.referrer ?? "about:client";
    const isDefault = referrer === "about:client" && !(options?.referrerPolicy ?? request?.referrerPolicy);
    if (isDefault || !ownUrl(request?.url ?? input)) return args;
    const page = referrer && ownUrl(referrer) ? referrer : location.href;
    return [new Request(input, options), { referrer: withSession(page), referrerPolicy: "same-origin" }];
  }

  wrap(History.prototype, "pushState", signUrl(2));
  wrap(History.prototype, "replaceState", signUrl(2));
  // Tabs share a SharedWorker if they name it by the same URL, so each session gets one of its own.
  for (const name of ["WebSocket", "Worker", "SharedWorker", "open"]) wrap(window, name, signUrl(0));
  wrap(window, "fetch", (args) => signReferrer(signUrl(0, needsSessionInUrl)(args)));
  wrap(window, "EventSource", signUrl(0, needsSessionInUrl));
  wrap(XMLHttpRequest.prototype, "open", signUrl(1, needsSessionInUrl));
  wrap(Navigator.prototype, "sendBeacon", signUrl(0, needsSessionInUrl));

  /**
   * Adds the session to a URL in the page, until the browser has acted on the current event.
   * @param {Element} element
   * @param {string} name
   */
  function signAttribute(element, name) {
    const written = element.getAttribute(name);
    const signed = written && ownUrl(written) && withSession(written);
    if (!signed || signed === written) return;
    element.setAttribute(name, signed);
    setTimeout(() => element.getAttribute(name) === signed && element.setAttribute(name, written));
  }

  /** @param {Event} event */
  function signLink(event) {
    const link = event.composedPath().find((node) => node instanceof HTMLAnchorElement);
    if (!link?.href || link.getAttribute("href")?.startsWith("#")) return;
    const hasNoReferer = link.relList.contains("noreferrer") || link.referrerPolicy !== "";
    const isOnThisPage = link.href.includes("#") && withSession(link.href).split("#")[0] === location.href.split("#")[0];
    if (isOnThisPage && !link.target) {
      // A link to a place on this page scrolls only if its query is the page's. The app's own
      // router sees the link as it was written, so this waits until every listener has run.
      const last = (/** @type {Event} */ seen) => seen === event && !seen.defaultPrevented && signAttribute(link, "href");
      addEventListener(event.type, last, { once: true });
    } else if (link.target || link.hasAttribute("download") || hasNoReferer || needsSessionInUrl(link.href)) {
      signAttribute(link, "href");
    }
  }
  addEventListener("click", signLink, true);
  addEventListener("auxclick", signLink, true);

  /**
   * Without this a form's body would be sent twice: once to get the redirect, and once to follow it.
   * @param {HTMLFormElement} form
   * @param {HTMLElement | null} [button]
   */
  function signForm(form, button) {
    if ((button?.getAttribute("formmethod") ?? form.getAttribute("method"))?.toLowerCase() !== "post") return;
    if (button?.hasAttribute("formaction")) signAttribute(button, "formaction");
    else signAttribute(form, "action");
  }
  addEventListener("submit", ({ target, submitter }) => target instanceof HTMLFormElement && signForm(target, submitter), true);
  // This method fires no event.
  HTMLFormElement.prototype.submit = new Proxy(HTMLFormElement.prototype.submit, {
    apply: (original, form) => (signForm(form), original.call(form)),
  });
})();
