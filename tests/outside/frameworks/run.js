// Runs stock frameworks for two sites at once, in a real browser. It serves the pages for Turbo and htmx
// itself, and prints their URL, the host page's and a control URL. A POST to the last names each app's gateway and sites.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { listen, startHost } from "../sessions/serve.js";

const read = (path) => readFileSync(new URL(path, import.meta.url));
const SCRIPTS = {
  driver: read("driver.js"),
  turbo: read("../node_modules/@hotwired/turbo/dist/turbo.es2017-umd.js"),
  htmx: read("../node_modules/htmx.org/dist/htmx.js"),
  htmx2: read("../node_modules/htmx2/dist/htmx.js"),
};
const FORM = ["hasNone", "save", "hasOne", "reload", "hasOne"];
const FORM_WITH_MESSAGE = ["hasNone", "save", "saysSaved", "hasOne", "reload", "saysNothing", "hasOne"];
const LIBRARY = ["link", "link", "post", "part", "link", "anchor", "reload", "link", "anchor", "part", "post"];
const TOURS = {
  django: [["/", [...FORM_WITH_MESSAGE, "clear", "reload", "hasNone"]]],
  flask: [["/", FORM_WITH_MESSAGE]],
  php: [["/", [...FORM, "scriptCookies", "scriptCookies"]]],
  libraries: ["turbo", "htmx", "htmx2"].flatMap((name) => ["admin", "open"].map((area) => [`/${area}/${name}/first`, LIBRARY])),
};

const leaks = [];
const libraries = createServer((request, response) => {
  if (JSON.stringify([request.url, request.headers]).includes("wixgate_session")) leaks.push(`the backend saw a session at ${request.url}`);
  const path = request.url.split("?")[0];
  const script = SCRIPTS[path.slice(1, -".js".length)];
  if (script) return response.writeHead(200, { "Content-Type": "text/javascript" }).end(script);
  const [, , library, name] = path.split("/");
  if (request.method === "POST") return response.writeHead(303, { Location: `posted-${randomUUID()}` }).end();
  const fresh = `<p id=site>${request.headers["x-wix-instance-id"] ?? ""}</p><p id=stamp>${randomUUID()}</p>`;
  const isTurbo = library === "turbo";
  const part = isTurbo ? `<turbo-frame id=fresh>${fresh}</turbo-frame>` : `<div id=fresh>${fresh}</div>`;
  response.writeHead(200, { "Content-Type": "text/html" });
  if (name?.startsWith("part")) return response.end(part);
  const boost = isTurbo ? "" : "hx-boost=true";
  const partLink = isTurbo ? `href=part-${randomUUID()} data-turbo-frame=fresh` : "hx-get=part hx-target=#fresh hx-swap=outerHTML";
  response.end(`<!doctype html><html><head><script src=/${library}.js></script><script src=/driver.js></script></head><body>${part}
    <a id=link ${boost} href=page-${randomUUID()}>Next</a> <a id=part ${partLink}>Part</a> <a id=anchor data-turbo=false href="${request.url}#end">End</a>
    <form ${boost} method=post action=save><input name=note><button id=post>Save</button></form><p id=end>`);
});

const host = await startHost();
const control = createServer(async (request, response) => {
  const { engine, home, apps } = await json(request);
  const tours = Object.entries(apps).flatMap(([name, { gateway, sites }]) =>
    TOURS[name].map(([path, steps]) => ({ gateway, path, steps, sites: sites.map(({ id, instance }) => ({ id, query: `?instance=${instance}` })) })),
  );
  const { steps, failures } = await host.run(engine, home, { tours });
  response.end(JSON.stringify({ steps, failures: [...failures, ...leaks] }));
});
control.requestTimeout = 0;
console.log(`app ${await listen(libraries, "127.0.0.1")}\nhost ${host.url}\ncontrol ${await listen(control, "127.0.0.1")}`);
