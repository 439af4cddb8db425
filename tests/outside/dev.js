// Chromium uses every tool on the page of `wixgate dev`: dev.js PATH-TO-WIXGATE [PICTURE].
// Given a file name, it saves there the picture for docs/development.md.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import express from "express";
import { launchChromium } from "./chromium.js";
import { shows, startDev, submit } from "./dev/drive.js";

const [binary = "", picture] = process.argv.slice(2);
const MARKUP = "<img src=x id=injected>";
const CONFIG = `
route = [
  { path = "/dashboard", access = "admin" },
  { path = "/api", access = "admin" },
  { path = "/widget", access = "visitor", token = false },
  { path = "/webhooks", access = "webhook", decode = true },
  { path = "/plugins", access = "plugin", decode = true },
]
[session]
enabled = true
`;

const folder = mkdtempSync(`${tmpdir()}/wixgate-dev-`);
writeFileSync(`${folder}/config.toml`, CONFIG);
mkdirSync(`${folder}/wix-mocks/contacts/v4/contacts`, { recursive: true });
writeFileSync(`${folder}/wix-mocks/contacts/v4/contacts/GET.json`, '{"contacts": [{"name": "Ada"}]}');

let wix = "";
const app = express().use(express.json());
app.get(["/dashboard", "/widget"], (request, response) => {
  const who = `${request.get("X-Wixgate-Role")} on ${request.get("X-Wixgate-Plan") ?? "no plan"}`;
  const script = 'fetch("/api/contacts").then(async (reply) => document.body.append(await reply.text()))';
  response.send(`<!doctype html><link rel=icon href=data:,><h1>${who}</h1><script>${script}</script>`);
});
for (const [path, api] of Object.entries({ contacts: "/contacts/v4/contacts", orders: "/ecom/v1/orders" })) {
  app.get(`/api/${path}`, async (request, response) => {
    const reply = await fetch(wix + api, { headers: { Authorization: request.get("Authorization") ?? "" } });
    response.status(reply.ok ? 200 : 502).json(await reply.json());
  });
}
app.post("/webhooks", (request, response) => response.json({ got: request.body.eventType, note: request.body.data.note }));
app.post("/plugins/{*method}", (request, response) => response.json(request.body));
const backend = app.listen(0, "127.0.0.1");
await once(backend, "listening");
const appUrl = `http://127.0.0.1:${backend.address().port}`;

const dev = await startDev(binary, folder, ["--port", "0", "--backend", appUrl]);
wix = dev.wix;
const browser = await launchChromium();
try {
  const page = await (await browser.newContext({ viewport: { width: 1280, height: 880 } })).newPage();
  const errors = [];
  page.on("pageerror", (error) => errors.push(error));
  await page.goto(wix);
  await useEveryTool(page, dev.gateway);
  await showsTextAsText(page);
  await refusesOtherOrigins(page);
  assert.deepEqual(errors, []);
} finally {
  await browser.close();
  await dev.stop();
  backend.close();
  rmSync(folder, { recursive: true });
}

async function useEveryTool(page, gateway) {
  await page.getByRole("button", { name: "Install", exact: true }).click();
  await shows(page, "#sites .status", /^Installed$/);
  await submit(page, "Plan", { plan: "premium" }, "Change");
  await shows(page, "#result", '"got":"PaidPlanPurchased"');

  await submit(page, "Plugin call", { path: "/plugins/v1/getRates", body: '{"items": 3}' }, "Call");
  await shows(page, "#result", '"request":{"items":3}');
  await submit(page, "Plugin call", { extension_type: "PAYMENT_PROVIDER", body: '{"order": 4}' }, "Call");
  await shows(page, "#result pre", /^{"order":4}$/);
  await submit(page, "Plugin call", { body: "{oops" }, "Call");
  await shows(page, "#result", "not valid JSON");

  await submit(page, "Page", { path: "/dashboard", role: "admin" }, "in the dashboard");
  await shows(page.frameLocator("#app"), "body", /admin on premium[^]*Ada/);
  await page.getByText("Back to your sites").click();
  await shows(page, "#wix-calls li", "Answered from wix-mocks/contacts/v4/contacts/GET.json");

  await submit(page, "Frontend token", { subject: "USER" }, "Get a token");
  const headers = { Authorization: await page.locator("#result pre", { hasText: "OauthNG" }).textContent() };
  assert.equal((await fetch(`${gateway}/api/orders`, { headers })).status, 502);
  await shows(page, "#wix-calls li", "Put Wix's reply in wix-mocks/ecom/v1/orders/GET.json");

  const opened = page.waitForEvent("popup");
  await submit(page, "Page", { path: "/widget", role: "visitor" }, "new tab");
  const tab = await opened;
  await shows(tab, "h1", "visitor on premium");
  await shows(tab, "body", "role_too_low");
  await tab.close();
  await shows(page, "#requests li", /403.*\/api\/contacts.*visitor.*role_too_low: This path is for the role admin/);

  await page.getByRole("button", { name: "New site" }).click();
  await shows(page, "#chosen", "Demo site 2");
  await page.getByRole("radio", { name: "Demo site 1" }).check();
  await shows(page, "#chosen", "Demo site 1");
  await submit(page, "Webhook", {}, "Send");
  await shows(page, "#result", '"got":"wix.contacts.v4.contact_created"');
  await shows(page, "#requests li:first-child", "POST /webhooks");
  if (picture) await page.screenshot({ path: picture });

  await page.getByRole("button", { name: "Start an outage" }).click();
  await page.getByRole("button", { name: "End the outage" }).click();
  await page.getByRole("button", { name: "Clone the site" }).click();
  await shows(page, "#chosen", "Demo site 3");
  await shows(page, "#result", '"got":"AppInstalled"');
}

async function showsTextAsText(page) {
  await submit(page, "Webhook", { event_type: "my.event", body: JSON.stringify({ note: MARKUP }) }, "Send");
  await shows(page, "#result pre", MARKUP);
  await submit(page, "Plan", { plan: MARKUP }, "Change");
  await shows(page, "#sites .plan", MARKUP);
  const { sites } = await (await fetch(`${wix}/_sim/state`)).json();
  const data = { instance_id: sites[0].instance_id, subject: "APP" };
  const { token } = await (await page.request.post(`${wix}/_sim/frontend-token`, { data })).json();
  await fetch(`${wix}/${encodeURIComponent(MARKUP)}`, { headers: { Authorization: token } });
  await shows(page, "#wix-calls li", MARKUP);
  writeFileSync(`${folder}/config.toml`, `"${MARKUP}" = 1\n${CONFIG}`);
  await shows(page, "#notice", MARKUP);
  assert.equal(await page.locator("#injected").count(), 0);
}

/** A page on another loopback port gets the simulator's refusal, for a link and for a form. */
async function refusesOtherOrigins(page) {
  const chosenPath = `${wix}${await page.locator("a.dashboard").first().getAttribute("href")}?path=/api/orders`;
  const controls = `<a href="${chosenPath}">Link</a><form method=post action="${wix}/_sim/new-site"><button>Post</button></form>`;
  app.get("/other", (_, response) => response.send(controls));
  for (const control of ["a", "button"]) {
    await page.goto(`${appUrl}/other`);
    const [reply] = await Promise.all([page.waitForResponse((reply) => reply.url().startsWith(wix)), page.click(control)]);
    assert.equal(reply.status(), 403);
    await page.waitForURL((url) => url.origin === wix);
  }
}
