// An ordinary Express app with a WebSocket echo. It prints its URL.
import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";
import express from "express";
import { WebSocketServer } from "ws";

const app = express();
app.all("/echo{/*rest}", express.raw({ type: () => true, limit: "16mb" }), (request, response) => {
  const digest = createHash("sha256").update(request.body ?? "").digest("hex");
  const { host, cookie } = request.headers;
  response.json({ method: request.method, target: request.originalUrl, host, cookie, digest });
});
app.get("/cookies", (_, response) => {
  response.cookie("a", "1", { expires: new Date(2e12) }).cookie("b", "2").send("set");
});
app.get("/redirect", (_, response) => response.redirect("/echo"));
app.get("/empty", (_, response) => response.sendStatus(204));
app.get("/file", (_, response) => response.sendFile(import.meta.filename, { dotfiles: "allow" }));
app.get("/gzip", (_, response) => response.set("Content-Encoding", "gzip").send(gzipSync("packed")));
app.get("/events", (_, response) => {
  response.type("text/event-stream").write("data: 1\n\n");
  response.end("data: 2\n\n");
});

const server = app.listen(0, "127.0.0.1", () => {
  console.log(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`);
});
new WebSocketServer({ server, perMessageDeflate: true }).on("connection", (socket) => {
  socket.on("message", (data, binary) => socket.send(data, { binary }));
  socket.on("error", () => {}); // ws has closed the connection with the right code already.
});
