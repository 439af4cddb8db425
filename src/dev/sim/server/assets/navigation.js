// Where in the dashboard the app's page is. That is kept in the URL's fragment, as `#PAGE-ID/relative/url`.
//
// Only Wix knows which of the app's paths a page id stands for. So the developer is asked, once for each id.
import { byId, partOf } from "./control.js";

/** The id of the page that the dashboard opens with. */
const FIRST_PAGE = "00000000-0000-4000-8000-000000000000";

/** @typedef {{pageId?: string, relativeUrl?: string}} Destination */

const form = byId("page-id");
const pathField = /** @type {HTMLInputElement} */ (partOf(form, "input"));
const framedPath = byId("app").dataset.path ?? "";
/** @type {Set<Function>} */
const observers = new Set();
/** The framed page's location. It stays as it is while the fragment names a page whose path is not known. */
let current = { ...wantedLocation(), pageId: FIRST_PAGE };

function wantedLocation() {
  const [, pageId = "", pathname, search = "", hash = ""] = /^#?([^/?#]*)([^?#]*)(\?[^#]*)?(#.*)?$/.exec(location.hash) ?? [];
  return { pageId: pageId || FIRST_PAGE, pathname: pathname || "/", search, hash };
}

/** @param {Destination | string} destination */
function fragmentOf(destination) {
  const { pageId, relativeUrl = "" } = typeof destination === "string" ? { pageId: destination } : destination;
  return `#${pageId ? encodeURIComponent(pageId) : current.pageId}${relativeUrl.replace(/^(?=[^/?#])/, "/")}`;
}

/** @param {Function} observer */
function notify(observer) {
  const environment = { locale: "en-US", language: "en", pageLocation: current, embedded: true };
  observer({ location: current, displayMode: "main" }, environment);
}

/** Goes where the fragment says. Within one page the frame is not loaded again, as in Wix's dashboard. */
function follow() {
  const wanted = wantedLocation();
  const isFirst = wanted.pageId === FIRST_PAGE;
  const path = isFirst ? framedPath : localStorage.getItem(`page ${wanted.pageId}`);
  form.hidden = isFirst;
  form.classList.toggle("warn", !path);
  partOf(form, "code").textContent = wanted.pageId;
  pathField.value = path ?? framedPath;
  if (path === framedPath) {
    current = wanted;
    observers.forEach(notify);
  } else if (path) {
    const url = new URL(location.href);
    url.searchParams.set("path", path);
    location.replace(url);
  }
}

/** The methods of `@wix/dashboard` that concern the location. */
export const navigation = {
  /** @param {Function} observer */
  observeState(observer) {
    observers.add(observer);
    notify(observer);
    return { disconnect: () => void observers.delete(observer) };
  },
  /** @type {(destination: Destination | string, options?: {history?: string}) => void} */
  navigate(destination, options) {
    history[options?.history === "replace" ? "replaceState" : "pushState"](null, "", fragmentOf(destination));
    follow();
  },
  navigateBack: () => history.back(),
  /** @param {Destination} destination */
  getPageUrl: (destination) => `${location.origin}${location.pathname}${fragmentOf(destination)}`,
};

form.addEventListener("submit", (event) => {
  event.preventDefault();
  localStorage.setItem(`page ${wantedLocation().pageId}`, pathField.value);
  follow();
});
addEventListener("popstate", follow);
follow();
