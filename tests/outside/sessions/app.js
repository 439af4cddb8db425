// An app that knows nothing of the gateway's sessions, and lets anyone cache every reply. Its paths are
// /POLICY/AREA/NAME: POLICY picks the security headers, and the gateway guards the AREA "admin".
import { createHash, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { WebSocketServer } from "ws";

const STEPS = readFileSync(new URL("steps.js", import.meta.url), "utf8");
const STEPS_HASH = `sha256-${createHash("sha256").update(STEPS).digest("base64")}`;
const OWN_WORKER = `skipWaiting();
  onmessage = async ({ ports }) => ports[0].postMessage(await (await fetch("/plain/open/api", { method: "POST" })).text());
  onfetch = (event) => event.respondWith(answer(event.request));`;
const PASS_ON = "const answer = (request) => fetch(request);";
const CACHE_ALL = `async function answer(request) {
  const cache = await caches.open("all");
  const reply = (await cache.match(request)) ?? (await fetch(request));
  await cache.put(request, reply.clone()).catch(() => {});
  return reply;
}`;
const PIXEL = Buffer.from("R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw==", "base64");

function securityHeaders(policy, nonce, host) {
  const helmet = { "Referrer-Policy": "no-referrer" };
  return {
    plain: {},
    helmet,
    self: { ...helmet, "Content-Security-Policy": "script-src 'self'" },
    nonce: { ...helmet, "Content-Security-Policy": `script-src 'nonce-${nonce}' 'strict-dynamic'; worker-src 'self'` },
    // Neither of these allows the gateway's script as it stands.
    hashes: { "Content-Security-Policy": `script-src '${STEPS_HASH}' 'strict-dynamic'; report-uri /plain/open/report` },
    hosts: {
      "Content-Security-Policy": `script-src http://${host}/hosts/; report-uri /plain/open/report`,
      "Content-Security-Policy-Report-Only": `script-src 'nonce-${nonce}' http://${host}/hosts/; report-uri /plain/open/report`,
    },
  }[policy];
}

/** `siteOf(request)` gives the site whose token it carries. `requests` gets an entry for each. */
export function createApp(siteOf, requests) {
  async function note(request) {
    const [, policy, area, name] = new URL(request.url, "http://app").pathname.split("/");
    let body = "";
    for await (const chunk of request) body += chunk;
    const entry = { policy, area, name, body, site: await siteOf(request), url: request.url, headers: request.headers };
    requests.push(entry);
    return entry;
  }

  const server = createServer(async (request, response) => {
    const { policy, area, name, body, site } = await note(request);
    const nonce = randomUUID();
    const { searchParams } = new URL(request.url, "http://app");
    const send = (type, content, headers = {}, status = 200) => {
      const cacheable = { "Cache-Control": "max-age=60", ETag: '"same"' };
      response.writeHead(status, { "Content-Type": type, ...cacheable, ...securityHeaders(policy, nonce, request.headers.host), ...headers });
      response.end(content);
    };
    const script = (source) => send("text/javascript", source);
    const once = { "Cache-Control": "no-store" };
    if (request.headers["if-none-match"] === '"same"' && !["nonce", "hosts"].includes(policy)) return send("text/plain", "", {}, 304);
    switch (name) {
      case "start":
      case "form-redirect":
        return send("text/plain", "", { Location: name === "start" || body === "field=1" ? "landed" : "form", ...once }, 303);
      case "moved":
        return send("text/plain", "", { Location: "api", ...once }, 302);
      case "steps.js":
        return script(STEPS);
      case "worker.js":
        return script("fetch('api').then((reply) => reply.text()).then((site) => postMessage(site));");
      case "own-worker.js":
      case "caching-worker.js":
        return send("text/javascript", OWN_WORKER + (name === "own-worker.js" ? PASS_ON : CACHE_ALL), { "Service-Worker-Allowed": "/" });
      case "shared.js":
        return script("onconnect = async ({ ports }) => ports[0].postMessage(await (await fetch('/plain/open/api', { method: 'POST' })).text());");
      case "site.js":
        return script(`var scriptsSite = "${site}";`);
      case "site.css":
        return send("text/css", `body { --site: ${site} }`);
      case "site.svg":
        return send("image/svg+xml", `<svg xmlns="http://www.w3.org/2000/svg" width="${parseInt(site.slice(0, 3), 16) + 1}" height="1"/>`);
      case "away":
        return send("text/plain", "", { Location: `${searchParams.get("to")}/image`, "Referrer-Policy": "no-referrer-when-downgrade", ...once }, 302);
      case "connect": {
        const back = encodeURIComponent(`http://${request.headers.host}/plain/admin/returned`);
        return send("text/plain", "", { Location: `${searchParams.get("to")}/authorize?state=${nonce}&redirect_uri=${back}`, ...once }, 302);
      }
      case "echo":
      case "echo.json":
        return send("text/plain", `${site} ${request.url}`, once);
      case "imports.js":
        return script("export { site } from './imported.js';");
      case "imported.js":
        return script(`export const site = "${site}";`);
      case "style.css":
        return send("text/css", "@font-face { font-family: f; src: url(font) } body { font-family: f; background: url(image) }");
      case "image":
      case "photo":
        return send("image/gif", PIXEL);
      case "events":
        return send("text/event-stream", `data: ${site}\n\n`, once);
      case "download":
        return send("application/octet-stream", site, { "Content-Disposition": "attachment", ...once });
      case "count": {
        const wanted = searchParams.get("of");
        const matches = (entry) => entry.policy === policy && entry.area === area && entry.name === wanted && entry.site === site;
        return send("text/plain", String(requests.filter(matches).length), once);
      }
      case "referer":
        return send("text/plain", request.headers.referer ?? "", once);
      case "api":
      case "font":
      case "beacon":
      case "probe":
        return send("text/plain", site + body);
      default: {
        // The charset ends just inside the 1,024 bytes in which browsers must look for it.
        const start = `<!doctype html><html data-site="${site}" data-body="${body}"><head data-kept="a>b"><title>`;
        const head = `${start.padEnd(990)}</title><meta charset="koi8-r"></head>`;
        const files = name === "files" ? `<link rel=stylesheet href=site.css><script src=site.js></script><img src=site.svg>` : "";
        const integrity = policy === "hashes" ? `integrity="${STEPS_HASH}"` : "";
        return send("text/html", `${head}<body>${name}${files}<script src="steps.js" nonce="${nonce}" ${integrity}></script></body></html>`);
      }
    }
  });
  new WebSocketServer({ server }).on("connection", async (socket, request) => socket.send(await siteOf(request)));
  return server;
}
