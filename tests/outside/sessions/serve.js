// The server of the host page, which stands for Wix's dashboard.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { open } from "./browsers.js";

export async function listen(server, host) {
  await once(server.listen(0, host), "listening");
  return `http://${host}:${server.address().port}`;
}

/** `run` opens the page in a browser, and returns its report on the plan's tours. */
export async function startHost() {
  let plan;
  const server = createServer(async (request, response) => {
    const send = (type, content) => response.writeHead(200, { "Content-Type": type }).end(content);
    if (request.url === "/plan") send("application/json", JSON.stringify(plan));
    else if (request.url === "/host.js") send("text/javascript", readFileSync(new URL("host.js", import.meta.url)));
    else if (request.url === "/report") server.emit("report", await json(request));
    else send("text/html", "<!doctype html><body><script type=module src=host.js></script>");
  });
  const url = await listen(server, "127.0.0.1");
  async function run(engine, home, given) {
    plan = given;
    const close = open(engine, url, home);
    process.on("SIGINT", () => (close(), process.exit()));
    return (await once(server, "report"))[0];
  }
  return { url, run };
}
