// The gateway has verified the caller, and has put the site's access token in Authorization.
import express from "express";
import { wixClient } from "./wix.js";

const app = express();

app.get("/", async (request, response) => {
  const instance = request.get("X-Wix-Instance-Id");
  const token = request.get("Authorization");
  if (!instance || !token) {
    response.status(401).json({ error: "Open this app from the Wix dashboard." });
    return;
  }
  try {
    const { site } = await wixClient(token).appInstances.getAppInstance();
    response.json({ instance, role: request.get("X-Wixgate-Role"), site: site?.siteDisplayName });
  } catch (error) {
    console.error(error);
    response.status(502).json({ error: "The call to Wix failed." });
  }
});

// Only the gateway may reach it.
const server = app.listen(Number(process.env.PORT ?? 3000), process.env.BIND ?? "127.0.0.1", (error) => {
  if (error) throw error;
  const { address, port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`Listening on http://${address}:${port}`);
});
