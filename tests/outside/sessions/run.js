// Shows two sites' dashboards staying signed in, and apart, in a real browser.
// It prints the app's URL and a control URL. A POST to the second, with the gateway's URL and the sites, runs the browser and
// is answered with the number of steps taken and the failures. Three loopback sites take part: the app on
// localhost, the host page on 127.0.0.1, and a stranger on 127.0.0.2.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { createApp } from "./app.js";
import { listen, startHost } from "./serve.js";

const REQUESTS = ["fetch", "post", "xhr", "beacon", "eventSource", "webSocket"];
const ASSETS = ["imports", "image", "stylesheet"];
const PAGES = ["link", "link", "assign", "assign", "form", "form", "formByButton", "formWithRedirect", "formWithRedirect", "getForm"];
const EVERYTHING = [
  ...["cookies", ...REQUESTS, "worker", ...ASSETS, "reload", "pushState", ...REQUESTS, "reload", ...PAGES],
  ...[...REQUESTS, "otherOrigin", "download", "newTab"],
];

function tours(engine, sessions, sites) {
  const tour = (path, steps, query = "") => ({ path, steps, sites: sites.map(({ id, instance }) => ({ id, query: `?instance=${instance}${query}` })) });
  if (!sessions) return [tour("/plain/admin/page", ["fetch", "xhr", "image", "fetch"])];
  // With the app's own service worker, WebKit sends no Referer for guarded files.
  const area = engine === "webkit" ? "open" : "admin";
  const sharedByTabs = [
    tour("/plain/admin/page", ["sharedWorker", "unseenSharedWorker"]),
    // From here on the app has a service worker: first one that passes requests on, then one that caches all it can.
    tour("/helmet/open/page", ["0:ownWorker"]),
    tour(`/helmet/${area}/page`, ["keepsOwnWorker", ...REQUESTS, ...(engine === "webkit" ? [] : ["ownReferrer"]), "link", "link", "pushState", "fetch", "reload", "form", "formByButton", "workersOwnFetch"]),
    ...(engine === "webkit" ? [] : [tour("/helmet/admin/page", ["assign", "getForm", "image", "stylesheet"])]),
    tour("/helmet/open/page", ["0:cachingWorker"]),
    tour(`/helmet/${area}/page`, ["fetch", "xhr", "link", "fetch"]),
    ...(engine === "webkit" ? [] : [tour("/helmet/admin/files", ["ownScriptAndStyle", "ownImage"])]),
  ];
  // Firefox allows these workers in a frame only with its default setting for cookies.
  if (engine === "firefox-default") return [tour("/plain/open/page", ["otherOrigin"]), ...sharedByTabs];
  const anonymous = { path: "/plain/open/page", steps: ["refererIsCut"], sites: [{ id: "nobody", query: "?a=1" }] };
  return [
    ...(engine === "webkit" ? [anonymous] : []),
    ...["helmet", "self", "nonce"].map((policy) => tour(`/${policy}/admin/page`, EVERYTHING)),
    ...["helmet", "self", "nonce"].map((policy) => tour(`/${policy}/admin/start`, ["fetch", "movedFetch", "link", "hiddenForm", "unsignedForm"])),
    tour("/plain/admin/page", ["redirectedImage", "link", "anchor", "appended", "ownReferrer", "appendedLink", "connect"]),
    ...["hashes", "hosts"].map((policy) => tour(`/${policy}/admin/page`, ["pushState", "webSocket", "reload", "pushState", "webSocket"])),
    // On Back, Chromium takes an image from another frame's memory whatever its headers say.
    tour("/plain/admin/files", ["0:load", "0:link", "1:load", "0:back", "0:ownScriptAndStyle", ...(engine === "chromium" ? [] : ["0:ownImage"])]),
    // Under no route, assets are anonymous.
    tour("/helmet/open/page", EVERYTHING.filter((step) => !ASSETS.includes(step))),
    // This first URL is too long for a Referer.
    tour("/helmet/open/page", [...REQUESTS, "worker", "link", "fetch"], `&siteInfo=${"x".repeat(5000)}`),
    ...(engine === "firefox" ? [] : sharedByTabs),
  ];
}

/** Another origin, which asks the gateway for things in every way that it can. */
function createStranger(gateway, referers) {
  const probe = `${gateway}/plain/open/probe`;
  return createServer((request, response) => {
    referers.push(request.headers.referer ?? "");
    if (request.url.includes("wixgate_session")) referers.push(request.url);
    const { pathname, searchParams } = new URL(request.url, "http://stranger");
    if (pathname === "/authorize") {
      const back = `${searchParams.get("redirect_uri")}?code=1&state=${searchParams.get("state")}`;
      return response.writeHead(200, { "Content-Type": "text/html" }).end(`<script>location.href = "${back}"</script>`);
    }
    if (request.url === "/redirect-back") return response.writeHead(302, { Location: probe }).end();
    if (request.url === "/image") return response.writeHead(200, { "Content-Type": "image/svg+xml" }).end("<svg xmlns='http://www.w3.org/2000/svg'/>");
    const fetches = `<script>fetch("${probe}?fetch", { mode: "no-cors", method: "POST" })</script>`;
    response.writeHead(200, { "Content-Type": "text/html" }).end(`${fetches}<img src="${probe}?image"><iframe src="${probe}?frame"></iframe>`);
  });
}

let wix;
const requests = [];
const app = createApp(async ({ headers }) => {
  if (!headers.authorization) return "nobody";
  const { instance_id: id } = await (await fetch(`${wix}/echo`, { headers: { Authorization: headers.authorization } })).json();
  return id === headers["x-wix-instance-id"] ? id : "a token of another site's";
}, requests);

async function run({ engine, home, gateway, sessions, sites, ...rest }) {
  wix = rest.wix;
  const referers = [];
  const other = await listen(createStranger(gateway, referers), "127.0.0.2");
  const plan = { other, tours: tours(engine, sessions, sites).map((tour) => ({ ...tour, gateway })) };
  const { steps, failures } = await (await startHost()).run(engine, home, plan);

  const probes = requests.filter(({ name }) => name === "probe");
  if (sessions && (probes.length === 0 || referers.length === 0)) failures.push("the other origin took no part");
  failures.push(
    ...requests.filter(({ name }) => name === "report").map(({ body }) => `a policy was violated: ${body.replace(/\?[^"]*/g, "")}`),
    ...probes.filter(({ site }) => site !== "nobody").map(({ url }) => `another origin's ${url} was signed in`),
    ...referers.filter((referer) => referer.includes("?")).map((referer) => `another origin saw ${referer}`),
    ...requests.filter((entry) => JSON.stringify(entry).includes("wixgate_session")).map(({ url }) => `the backend saw a session at ${url}`),
  );
  return { steps, failures };
}

const control = createServer(async (request, response) => response.end(JSON.stringify(await run(await json(request)))));
control.requestTimeout = 0;
console.log(`app ${await listen(app, "127.0.0.1")}\ncontrol ${await listen(control, "127.0.0.1")}`);
