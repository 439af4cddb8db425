// The simulated dashboard: it frames the app's page, and answers the page's calls through `@wix/dashboard`.
// `getSiteInfo` is not among them, because the package reads that from the page's URL.
import { serveFrame } from "./channel.js";
import { byId, control, fromTemplate, partOf } from "./control.js";
import { navigation } from "./navigation.js";
import { showToast } from "./toasts.js";

/** The list of calls that are not simulated keeps this many. */
const KEPT = 20;

const frame = /** @type {HTMLIFrameElement} */ (byId("app"));
const { url = "", site, subject } = frame.dataset;
const firstTitle = document.title;
const subscription = () => ({ remove() {} });

/** @type {Record<string, Function>} */
const METHODS = {
  ...navigation,
  showToast,
  getAccessToken: async () => (await control("frontend-token", { instance_id: site, subject })).token,
  setPageTitle: (/** @type {string | null} */ title) => void (document.title = title ?? firstTitle),
  // The package makes these two calls by itself. The frame has a fixed height, and the package also
  // listens for the browser's own `beforeunload`.
  updateHeight() {},
  onBeforeUnload: subscription,
};

/**
 * The package reads from these methods' results. Any other call gets `undefined`, as if the user had cancelled.
 * @type {Map<string, () => object>}
 */
const EMPTY_RESULTS = new Map([["openModal", () => ({})], ["onLayerStateChange", subscription]]);

/** @type {(name: string, args: unknown[]) => unknown} */
function notSimulated(name, args) {
  const item = fromTemplate("call");
  const written = args.map((arg) => (typeof arg === "function" ? "a function" : JSON.stringify(arg)));
  partOf(item, "code").textContent = `${name}(${written.filter(Boolean).join(", ")})`;
  const list = byId("not-simulated");
  list.prepend(item);
  list.children[KEPT]?.remove();
  return EMPTY_RESULTS.get(name)?.();
}

serveFrame(frame, new URL(url).origin, (name, args) =>
  Object.hasOwn(METHODS, name) ? METHODS[name](...args) : notSimulated(name, args),
);
// The page is loaded only now, so that its handshake cannot come too early.
frame.src = url;
