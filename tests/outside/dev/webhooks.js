// Where the simulator's page sends a webhook, and what it says of a queued one: webhooks.js PATH-TO-WIXGATE [FOLDER].
// Given a folder, it saves there a screenshot of how each case ends.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import express from "express";
import { launchChromium } from "../chromium.js";
import { press, shows, startDev, submit } from "./drive.js";

const [binary = "", pictures] = process.argv.slice(2);
const route = (path, more = "") => `[[route]]\npath = "${path}"\naccess = "webhook"\ndecode = true\n${more}\n`;
const QUEUED = route("/hooks", 'delivery = "queue"');
const browser = await launchChromium();

/** Runs one case on a fresh app and `wixgate dev`, whose page is open. */
async function check(config, steps) {
  const app = { got: [], status: 200 };
  const handle = (request, response) => {
    app.got.push(`${request.body.eventType} ${request.path}`);
    response.status(app.status).send(`<b>the app says ${app.status}</b>`);
  };
  const server = express().use(express.json(), handle).listen(0, "127.0.0.1");
  await once(server, "listening");
  const folder = mkdtempSync(`${tmpdir()}/wixgate-dev-`);
  writeFileSync(`${folder}/config.toml`, config);
  const dev = await startDev(binary, folder, ["--port", "0", "--backend", `http://127.0.0.1:${server.address().port}`]);
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 } });
  try {
    const errors = [];
    context.on("weberror", (error) => errors.push(error.error()));
    context.setDefaultTimeout(60_000);
    const page = await context.newPage();
    await page.goto(dev.wix);
    await shows(page, "#chosen", "Demo site 1");
    await steps({ page, dev, app, server });
    if (pictures) await page.screenshot({ path: `${pictures}/${steps.name}.png` });
    assert.deepEqual(errors, []);
  } finally {
    await context.close();
    await dev.stop();
    server.close();
    rmSync(folder, { recursive: true });
  }
}

async function eachEventGoesToItsRoute({ page, app }) {
  await press(page, "Install");
  await shows(page, "#result", "AppInstalled was answered");
  await submit(page, "Webhook", { event_type: "AppRemoved" }, "Send the webhook");
  await shows(page, "#result", "AppRemoved was answered");
  assert.deepEqual(app.got, ["AppInstalled /other", "AppRemoved /removed/"]);
}

async function thePageAsksWhereToSend({ page, dev, app }) {
  await press(page, "Install");
  await shows(page, "#held", "Where should AppInstalled of Demo site 1 go?");
  assert.deepEqual(app.got, []);
  await press(page, "/installed");
  await shows(page, "#result", "AppInstalled was answered");

  await press(page, "Uninstall");
  await press(page, "Do not send it");
  await page.locator("#held").waitFor({ state: "hidden" });
  // An install that the page did not start, as through the consent page.
  await dev.control("run-install", await dev.control("new-site"));
  await shows(page, "#held", "AppInstalled of Demo site 2");
  assert.deepEqual(app.got, ["AppInstalled /installed"]);
}

async function eachAttemptShowsTheAppsAnswer({ page, app, server }) {
  app.status = 500;
  await press(page, "Install");
  await shows(page, "#result .badge.bad", "500");
  await shows(page, "#result", /AppInstalled, attempt 1[^]*<b>the app says 500<\/b>/);
  await shows(page, "#queue li:has(.bad)", /500[^]*attempt 2[^]*<b>the app says 500<\/b>/);
  app.status = 200;
  await shows(page, "#queue li:has(.good)", /200[^]*AppInstalled, attempt \d+: delivered[^]*the app says 200/);
  assert.equal(await page.locator("#queue li").count(), app.got.length);

  server.close();
  server.closeAllConnections();
  await submit(page, "Webhook", { event_type: "my.event" }, "Send the webhook");
  await shows(page, "#result:has(.bad)", /my.event, attempt 1: the backend failed/);
  await shows(page, "#queue li:has(.bad)", /my.event, attempt 2: the backend failed/);
}

async function aRepeatedEventShowsAsADuplicate({ page, dev, app }) {
  await dev.control("install", { instance_id: (await dev.control("state")).sites[0].instance_id });
  const event = { event_type: "my.event", body: '{"id": "one", "note": "edited"}' };
  await submit(page, "Webhook", event, "Send the webhook");
  await shows(page, "#result:has(.good)", "attempt 1: delivered");
  for (const earlier of [0, 1]) {
    await press(page, "Send the webhook");
    await page.locator("#queue li", { hasText: "dropped as a duplicate" }).nth(earlier).waitFor();
    await shows(page, "#result:has(.warn)", "dropped as a duplicate");
  }
  assert.equal(app.got.length, 1);
  await submit(page, "Webhook", { body: '{"id": "two", "note": "edited"}' }, "Send the webhook");
  await shows(page, "#result:has(.good)", "attempt 1: delivered");
  assert.equal(app.got.length, 2);
}

try {
  await check(route("/removed/", 'events = ["AppRemoved"]') + route("/other"), eachEventGoesToItsRoute);
  await check(route("/removed") + route("/installed"), thePageAsksWhereToSend);
  await check(QUEUED, eachAttemptShowsTheAppsAnswer);
  await check(QUEUED, aRepeatedEventShowsAsADuplicate);
} finally {
  await browser.close();
}
