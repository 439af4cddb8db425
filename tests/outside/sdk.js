// Wix's own SDK against the simulator, and then as a backend behind the gateway: sdk.js SIMULATOR-URL.
// The SDK was not written by us, so it catches a mistake that the simulator and the gateway share.
import assert from "node:assert/strict";
import { AppStrategy, createClient } from "@wix/sdk";
import express from "express";

const INSTANCE = "https://www.wixapis.com/apps/v1/instance";
const simulator = process.argv[2] ?? "";

/** @type {(command: string, fields?: object) => Promise<any>} */
async function control(command, fields = {}) {
  const headers = { "Content-Type": "application/json" };
  const reply = await fetch(`${simulator}/_sim/${command}`, { method: "POST", headers, body: JSON.stringify(fields) });
  assert.equal(reply.status, 200, command);
  return reply.json();
}

/** @type {(auth: import("@wix/sdk").AuthenticationStrategy) => Promise<string>} */
async function instanceSeenByWix(auth) {
  const reply = await createClient({ auth }).fetchWithAuth(INSTANCE);
  assert.equal(reply.status, 200);
  return /** @type {any} */ (await reply.json()).instance.instanceId;
}

const { app_id: appId, app_secret: appSecret, public_key: publicKey } = await control("app");
const { instance_id } = await control("new-site");
const app = { appId, appSecret, publicKey };

const installer = AppStrategy(app).getInstallUrl({ redirectUrl: process.argv[3] ?? "", state: "mine" });
const callback = await control("consent", { url: installer.replace("https://www.wix.com", simulator), instance_id });
const { instanceId, refreshToken } = await AppStrategy(app).handleOAuthCallback(callback.url, { state: "mine" });
assert.equal(instanceId, instance_id);
await assert.rejects(AppStrategy(app).handleOAuthCallback(callback.url), /status code.*400/);
assert.equal(await instanceSeenByWix(AppStrategy({ ...app, refreshToken })), instance_id);
assert.equal(await instanceSeenByWix(AppStrategy({ ...app, instanceId })), instance_id);
const visitor = await control("frontend-token", { instance_id, subject: "VISITOR" });
assert.equal(await instanceSeenByWix(await AppStrategy({ ...app, accessToken: visitor.token }).elevated()), instance_id);
// docs/backend.md warns of this form: given the app's own token, it still asks Wix for a grant.
const granted = await AppStrategy({ ...app, instanceId }).getAuthHeaders();
const obviousGuess = AppStrategy({ appId, accessToken: granted.headers.Authorization });
await assert.rejects(instanceSeenByWix(obviousGuess), /Failed to get unbound token/);

const { webhooks, servicePlugins } = createClient({ auth: AppStrategy(app) });
const webhook = await control("webhook-jwt", { instance_id, event_type: "AppInstalled", data: { appId } });
const event = await webhooks.parseJWT(webhook.jwt);
assert.deepEqual([event.eventType, event.instanceId, event.payload], ["AppInstalled", instance_id, { appId }]);
const call = await servicePlugins.parseJWT((await control("plugin-jwt", { instance_id, request: { items: 2 } })).jwt);
assert.deepEqual([call.request, call.metadata.instanceId], [{ items: 2 }, instance_id]);
await assert.rejects(servicePlugins.parseJWT(webhook.jwt));

const backend = express();
backend.all("/{*path}", express.text({ type: () => true }), async (request, response) => {
  const getAuthHeaders = async () => ({ headers: { Authorization: request.get("Authorization") ?? "" } });
  const event = request.body ? (await webhooks.process(request.body)).eventType : null;
  response.json({ instance: await instanceSeenByWix({ getAuthHeaders }), event });
});
const server = backend.listen(0, "127.0.0.1", () => {
  console.log(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`);
});
