// Sends a few messages to the echo at the given URL, and prints what came of it.
import { once } from "node:events";
import { WebSocket } from "ws";

const socket = new WebSocket(process.argv[2] ?? "", "chat");
await once(socket, "open");
console.log(socket.protocol, socket.extensions);
for (const message of ["héllo", "", Buffer.alloc(1 << 20, "wix")]) {
  socket.send(message);
  const [echo, binary] = await once(socket, "message");
  console.log(binary, Buffer.from(message).equals(echo));
}
socket.close(4000, "done");
console.log((await once(socket, "close")).join(" "));
