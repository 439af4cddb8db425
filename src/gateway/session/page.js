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

  /**
   * The URL with this page's session in place of any other, or unchanged if it is another origin's.
   * @param {string | URL} target
   * @returns {string}
   */
  function withSession(target) {
    try {
      const url = new URL(target, document.baseURI);
      if (`${url.protocol.replace("ws", "http")}//${url.host}` !== location.origin) return String(target);
      // URLSearchParams would rewrite the app's own parameters.
      const others = url.search.slice(1).split("&").filter((pair) => pair && pair.split("=")[0] !== PARAMETER);
      url.search = [...others, `${PARAMETER}=${session}`].join("&");
      return url.href;
    } catch {
      return String(target);
    }
  }

  /** Whether a plain request from this page would arrive without the session. */
  function refererIsCut() {
    if (location.href.length - location.hash.length > LONGEST_REFERER) return true;
    const isWebKit = /AppleWebKit\//.test(navigator.userAgent) && !/Chrom(e|ium)\//.test(navigator.userAgent);
    return isWebKit && window !== top && !navigator.serviceWorker?.controller?.scriptURL.includes("/_wix/");
  }

  /**
   * Has a function or a constructor add the session to one of its arguments.
   * @param {any} owner
   * @param {string} name
   * @param {number} index of the argument that is a URL
   * @param {() => boolean} [isNeeded]
   */
  function wrap(owner, name, index, isNeeded = () => true) {
    /** @param {any[]} args */
    const signed = (args) =>
      args.map((arg, at) => {
        if (at !== index || !arg || !isNeeded()) return arg;
        // A Request with a body cannot be copied to another URL.
        if (arg instanceof Request) return arg.body ? arg : new Request(withSession(arg.url), arg);
        return typeof arg === "string" || arg instanceof URL ? withSession(arg) : arg;
      });
    owner[name] &&= new Proxy(owner[name], {
      apply: (original, self, args) => Reflect.apply(original, self, signed(args)),
      construct: (original, args, subclass) => Reflect.construct(original, signed(args), subclass),
    });
  }

  wrap(History.prototype, "pushState", 2);
  wrap(History.prototype, "replaceState", 2);
  wrap(window, "WebSocket", 0);
  wrap(window, "open", 0);
  wrap(window, "fetch", 0, refererIsCut);
  wrap(window, "EventSource", 0, refererIsCut);
  wrap(window, "Worker", 0, refererIsCut);
  wrap(XMLHttpRequest.prototype, "open", 1, refererIsCut);
  wrap(Navigator.prototype, "sendBeacon", 0, refererIsCut);

  /** @param {Event} event */
  function signLink(event) {
    const link = event.composedPath().find((node) => node instanceof HTMLAnchorElement);
    if (!link?.href || link.getAttribute("href")?.startsWith("#")) return;
    const hasNoReferer = link.relList.contains("noreferrer") || link.referrerPolicy !== "";
    if (link.target || link.hasAttribute("download") || hasNoReferer || refererIsCut()) {
      if (link.origin === location.origin) link.href = withSession(link.href);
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
    const [element, name] = button?.hasAttribute("formaction") ? [button, "formaction"] : [form, "action"];
    const action = element.getAttribute(name);
    if (action) element.setAttribute(name, withSession(action));
  }
  addEventListener("submit", ({ target, submitter }) => target instanceof HTMLFormElement && signForm(target, submitter), true);
  // This method fires no event.
  HTMLFormElement.prototype.submit = new Proxy(HTMLFormElement.prototype.submit, {
    apply: (original, form) => (signForm(form), original.call(form)),
  });
})();
