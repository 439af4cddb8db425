// The simulator's page when things fail, are slow or happen at once: truth.js PATH-TO-WIXGATE [FOLDER].
// Given a folder, it saves there a screenshot of how each case ends.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import express from "express";
import { launchChromium } from "../chromium.js";
import { press, shows, startDev, submit } from "./drive.js";

const [binary = "", pictures] = process.argv.slice(2);
const ROUTE = '[[route]]\npath = "/webhooks"\naccess = "webhook"\ndecode = true\n';

let onWebhook;
const app = express().use(express.json());
app.post("/webhooks", (request, response) => onWebhook(request.body, response));
app.get("/signup", (_, response) => response.send("<h1>Sign up</h1>"));
const backend = app.listen(0, "127.0.0.1");
await once(backend, "listening");
const browser = await launchChromium();

/** Runs one case on a fresh `wixgate dev`, whose page is open. */
async function check(config, steps) {
  const folder = mkdtempSync(`${tmpdir()}/wixgate-dev-`);
  const save = (text) => writeFileSync(`${folder}/config.toml`, `${text}\n${ROUTE}`);
  const events = [];
  onWebhook = ({ eventType }, response) => (events.push(eventType), response.send(`got ${eventType}`));
  save(config);
  const dev = await startDev(binary, folder, ["--port", "0", "--backend", `http://127.0.0.1:${backend.address().port}`]);
  const context = await browser.newContext({ viewport: { width: 1280, height: 800 } });
  try {
    const errors = [];
    context.on("weberror", (error) => errors.push(error.error()));
    context.setDefaultTimeout(60_000);
    const page = await context.newPage();
    await page.goto(dev.wix);
    await shows(page, "#chosen", "Demo site 1");
    await steps({ page, dev, events, save });
    if (pictures) await page.screenshot({ path: `${pictures}/${steps.name}.png` });
    assert.deepEqual(errors, []);
  } finally {
    await context.close();
    await dev.stop();
    rmSync(folder, { recursive: true });
  }
}

async function anInstallShowsTheHandlersAnswer({ page }) {
  onWebhook = (_, response) => response.status(500).send("the database is down");
  await press(page, "Install");
  await shows(page, "#result .badge.bad", "500");
  await shows(page, "#result", /AppInstalled was answered[^]*the database is down/);
}

async function anUnfinishedSignUpShows({ page, dev }) {
  await press(page, "Install");
  // If the handler's answer came too late for Wix, the page says so and waits for a click.
  await page.getByRole("button", { name: "Go on to the sign-up page" }).or(page.locator("h1")).click();
  await shows(page, "h1", "Sign up");
  await page.goto(dev.wix);
  await shows(page, "#sites .status.warn", "Setup incomplete");

  await press(page, "Uninstall");
  await shows(page, "#result", "got AppRemoved");
  await anInstallShowsTheHandlersAnswer({ page });
  await press(page, "Go on to the sign-up page");
  await shows(page, "h1", "Sign up");
  await page.goto(dev.wix);
  await shows(page, "#sites .status", "Setup incomplete");
}

async function anInstallInAnOutageCanBeTriedAgain({ page, dev, events }) {
  await press(page, "Start an outage");
  await shows(page, "#outage", "End");
  await press(page, "Install");
  await shows(page, "#result .summary", /^[^{]*because Wix is down[^{]*$/);
  await shows(page, "#sites .status.warn", "Install unfinished");
  if (pictures) await page.screenshot({ path: `${pictures}/outage.png` });
  await press(page, "End the outage");
  await shows(page, "#outage", "Start");
  await dev.control("fault", { endpoint: "code_exchange", fault: { status: 500 } });
  await press(page, "Install");
  await shows(page, "#result .summary", /^The install stopped at [^{]*Wix answered 500[^{]*$/);
  await dev.control("clear-faults");
  await press(page, "Try again");
  await shows(page, "#result", "got AppInstalled");
  assert.deepEqual(events, ["AppInstalled"]);
}

async function theChosenSiteStaysAndKeepsTheFocus({ page, dev }) {
  await page.getByRole("tab", { name: "Plan" }).click();
  await page.locator("[name=plan]").fill("typed");
  for (const plan of ["second", "third"]) await dev.control("set-plan", { ...(await dev.control("new-site")), plan });
  await shows(page, "#sites .plan", "third");
  assert.equal(await page.locator("#chosen").textContent(), "Demo site 1");
  assert.equal(await page.locator("[name=plan]").inputValue(), "typed");

  await page.getByRole("radio", { checked: true }).focus();
  for (const name of ["Demo site 2", "Demo site 3"]) {
    await page.keyboard.press("ArrowDown");
    await shows(page, "#chosen", name);
  }
}

async function aDoubleClickInstallsOnceAndASiteCanBeDeleted({ page, dev, events }) {
  const { x, y } = await page.getByRole("button", { name: "Install from the App Market" }).boundingBox();
  const point = [x + 150, y + 10];
  await page.mouse.move(...point);
  for (const clickCount of [1, 2]) {
    await page.mouse.down({ clickCount });
    await page.mouse.up({ clickCount });
    await page.getByRole("button", { name: "Clone the site" }).waitFor();
  }
  const under = await page.evaluate(([x, y]) => document.elementFromPoint(x, y).textContent, point);
  assert.equal(under, "Clone the site", "the second click must land on this for the case to prove anything");
  await shows(page, "#result", "got AppInstalled");
  assert.equal((await dev.control("state")).sites.length, 1);

  await press(page, "New site");
  await page.getByRole("radio", { name: "Demo site 2", checked: true }).waitFor();
  await page.getByRole("radio", { name: "Demo site 1" }).check();
  await press(page, "Delete the site");
  await shows(page, "#result", /Demo site 1 was deleted[^]*got AppRemoved/);
  assert.deepEqual(events, ["AppInstalled", "AppRemoved"]);
  await press(page, "New site");
  await shows(page, "#chosen", "Demo site 3");
  assert.deepEqual(await page.locator("#sites b").allTextContents(), ["Demo site 2", "Demo site 3"]);
  for (const name of ["Demo site 3", "Demo site 2"]) {
    await press(page, "Delete the site");
    await page.getByRole("radio", { name }).waitFor({ state: "detached" });
  }
  await press(page, "New site");
  await shows(page, "#chosen", "Demo site 4");
}

async function aSlowAnswerIsAwaitedUnderItsOwnSite({ page, dev }) {
  for (let count = 0; count < 3; count += 1) await dev.control("new-site");
  const held = new Promise((resolve) => (onWebhook = (_, response) => resolve(response)));
  await shows(page, "#sites", "Demo site 4");
  await submit(page, "Webhook", {}, "Send");
  await shows(page, "#result", "Waiting");
  await page.getByRole("radio", { name: "Demo site 2" }).check();
  await page.locator("#result").waitFor({ state: "hidden" });
  const answered = page.waitForResponse(/send-webhook/);
  (await held).send("at last");
  await answered;
  await shows(page, "#requests li", "POST /webhooks");
  assert(await page.locator("#result").isHidden());
  await page.getByRole("radio", { name: "Demo site 1" }).check();
  await shows(page, "#result", "at last");

  onWebhook = (_, response) => response.send("on the screen");
  await submit(page, "Webhook", {}, "Send");
  await shows(page, "#result", "on the screen");
  const { y, height } = await page.locator("#result").boundingBox();
  assert(y >= 0 && y + height <= 800, `the result is at ${y}`);
}

async function anIframeInstallWorksFromLocalhost({ page, dev }) {
  await page.goto(dev.wix.replace("127.0.0.1", "localhost"));
  await page.getByRole("tab", { name: "Plan" }).click();
  await shows(page, "#plan-needs-app", "Only a site that has the app");
  assert(await page.getByRole("button", { name: "Change the plan" }).isDisabled());
  await page.getByText("Install in an iframe").click();
  await page.frameLocator("#app").locator("#approve").click();
  await shows(page, "#sites .status", /^Installed$/);
  await page.getByRole("tab", { name: "Plan" }).click();
  assert(await page.getByRole("button", { name: "Change the plan" }).isEnabled());
}

async function aLostConnectionIsForgottenOnceItIsBack({ page }) {
  await page.context().setOffline(true);
  await press(page, "Install");
  for (const place of ["#result", "#notice"]) await shows(page, place, "The simulator does not answer");
  await page.context().setOffline(false);
  for (const place of ["#result", "#notice"]) await page.locator(place).waitFor({ state: "hidden" });
}

async function aSettingThatNeedsARestartIsNamed({ page, save }) {
  save('[log]\nformat = "json"');
  await shows(page, "#notice", "To change log.format, restart");
  save("");
  await page.locator("#notice").waitFor({ state: "hidden" });
}

try {
  await check("", anInstallShowsTheHandlersAnswer);
  await check('[install]\nthen = "/signup"', anUnfinishedSignUpShows);
  await check("", anInstallInAnOutageCanBeTriedAgain);
  await check("", theChosenSiteStaysAndKeepsTheFocus);
  await check('[install]\nflow = "oauth"', aDoubleClickInstallsOnceAndASiteCanBeDeleted);
  await check("", aSlowAnswerIsAwaitedUnderItsOwnSite);
  await check("", anIframeInstallWorksFromLocalhost);
  await check("", aLostConnectionIsForgottenOnceItIsBack);
  await check("", aSettingThatNeedsARestartIsNamed);
} finally {
  await browser.close();
  backend.close();
}
