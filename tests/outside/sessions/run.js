// Shows two sites' dashboards staying signed in, and apart, in a real browser.
// It prints the app's URL and a control URL. A POST to the second, with the gateway's URL and the sites, runs the browser and
// is answered with the number of steps taken and the failures. Three loopback sites take part: the app on
// localhost, the host page on 127.0.0.1, and a stranger on 127.0.0.2.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { createApp } from "./app.js";
import { open } from "./browsers.js";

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
  const anonymous = { path: "/plain/open/page", steps: ["refererIsCut"], sites: [{ id: "nobody", query: "?a=1" }] };
  return [
    ...(engine === "webkit" ? [anonymous] : []),
    ...["helmet", "self", "nonce"].map((policy) => tour(`/${policy}/admin/page`, EVERYTHING)),
    ...["helmet", "self", "nonce"].map((policy) => tour(`/${policy}/admin/start`, ["fetch", "movedFetch", "link", "hiddenForm", "unsignedForm"])),
    // Under no route, assets are anonymous.
    tour("/helmet/open/page", EVERYTHING.filter((step) => !ASSETS.includes(step))),
    // This first URL is too long for a Referer.
    tour("/helmet/open/page", [...REQUESTS, "worker", "link", "fetch"], `&siteInfo=${"x".repeat(5000)}`),
    ...(engine === "webkit"
      ? [tour("/helmet/open/page", ["ownWorker"]), tour("/helmet/open/page", ["keepsOwnWorker", ...REQUESTS, "link", "form", "formByButton"])]
      : []),
  ];
}

async function listen(server, host) {
  await once(server.listen(0, host), "listening");
  return `http://${host}:${server.address().port}`;
}

/** Another origin, which asks the gateway for things in every way that it can. */
function createStranger(gateway, referers) {
  const probe = `${gateway}/plain/open/probe`;
  return createServer((request, response) => {
    referers.push(request.headers.referer ?? "");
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
  const plan = { gateway, other: await listen(createStranger(gateway, referers), "127.0.0.2"), tours: tours(engine, sessions, sites) };
  const host = createServer(async (request, response) => {
    const send = (type, content) => response.writeHead(200, { "Content-Type": type }).end(content);
    if (request.url === "/plan") send("application/json", JSON.stringify(plan));
    else if (request.url === "/host.js") send("text/javascript", readFileSync(new URL("host.js", import.meta.url)));
    else if (request.url === "/report") host.emit("report", await json(request));
    else send("text/html", "<!doctype html><body><script type=module src=host.js></script>");
  });
  const close = open(engine, await listen(host, "127.0.0.1"), home);
  process.on("SIGINT", () => (close(), process.exit()));
  const [{ steps, failures }] = await once(host, "report");

  const probes = requests.filter(({ name }) => name === "probe");
  if (sessions && (probes.length === 0 || referers.length === 0)) failures.push("the other origin took no part");
  failures.push(
    ...probes.filter(({ site }) => site !== "nobody").map(({ url }) => `another origin's ${url} was signed in`),
    ...referers.filter((referer) => referer.includes("?")).map((referer) => `another origin saw ${referer}`),
    ...requests.filter((entry) => JSON.stringify(entry).includes("wixgate_session")).map(({ url }) => `the backend saw a session at ${url}`),
  );
  return { steps, failures };
}

const control = createServer(async (request, response) => response.end(JSON.stringify(await run(await json(request)))));
control.requestTimeout = 0;
console.log(`app ${await listen(app, "127.0.0.1")}\ncontrol ${await listen(control, "127.0.0.1")}`);
