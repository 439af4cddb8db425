// An app that knows nothing of the gateway's sessions, and lets anyone cache every reply. Its paths are
// /POLICY/AREA/NAME: POLICY picks the security headers, and the gateway guards the AREA "admin".
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { WebSocketServer } from "ws";

const STEPS = readFileSync(new URL("steps.js", import.meta.url), "utf8");
const PIXEL = Buffer.from("R0lGODlhAQABAAAAACH5BAEKAAEALAAAAAABAAEAAAICTAEAOw==", "base64");

function securityHeaders(policy, nonce) {
  const helmet = { "Referrer-Policy": "no-referrer" };
  return {
    plain: {},
    helmet,
    self: { ...helmet, "Content-Security-Policy": "script-src 'self'" },
    nonce: { ...helmet, "Content-Security-Policy": `script-src 'nonce-${nonce}' 'strict-dynamic'; worker-src 'self'` },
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
    const send = (type, content, headers = {}, status = 200) => {
      const cacheable = { "Cache-Control": "max-age=60", ETag: '"same"' };
      response.writeHead(status, { "Content-Type": type, ...cacheable, ...securityHeaders(policy, nonce), ...headers });
      response.end(content);
    };
    const script = (source) => send("text/javascript", source);
    const once = { "Cache-Control": "no-store" };
    if (request.headers["if-none-match"] === '"same"' && policy !== "nonce") return send("text/plain", "", {}, 304);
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
        return send("text/javascript", "skipWaiting();", { "Service-Worker-Allowed": "/" });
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
        const wanted = new URL(request.url, "http://app").searchParams.get("of");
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
        const start = `<!doctype html><html data-site="${site}" data-body="${body}"><body>${name}`;
        return send("text/html", `${start}<script src="steps.js" nonce="${nonce}"></script></body></html>`);
      }
    }
  });
  new WebSocketServer({ server }).on("connection", async (socket, request) => socket.send(await siteOf(request)));
  return server;
}
