// Chromium, with third-party cookies blocked, clicks through the demo: browser.js PATH-TO-WIXGATE [FOLDER].
// Given a folder, it saves a screenshot there of each page that a site's owner can see.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { launchChromium } from "./chromium.js";

/** @typedef {import("playwright-core").Page} Page */
/** @typedef {import("playwright-core").Locator} Locator */
/** @typedef {{page: Page, wix: string, gateway: string}} Demo */

const [binary = "", folder] = process.argv.slice(2);
const browser = await launchChromium();

/** @type {(flags: string[], visit: (demo: Demo) => Promise<void>) => Promise<void>} */
async function inDemo(flags, visit) {
  const demo = spawn(binary, ["demo", "--port", "0", ...flags], { stdio: ["ignore", "pipe", "ignore"] });
  try {
    let text = "";
    for await (const line of createInterface(demo.stdout)) {
      text += `${line}\n`;
      if (line.includes("curl ")) break;
    }
    const [, wix = "", gateway = ""] = text.match(/Click through +(\S+)\/\n +Gateway +(\S+)/) ?? assert.fail(text);
    const context = await browser.newContext({ viewport: { width: 900, height: 560 } });
    const page = await context.newPage();
    await page.goto(wix);
    await visit({ page, wix, gateway });
    assert.deepEqual(await context.cookies(), []);
    await context.close();
  } finally {
    demo.kill();
  }
}

/** @type {(page: Page, name: string) => Promise<void>} */
async function shoot(page, name) {
  if (folder) await page.screenshot({ path: `${folder}/${name}.png` });
}

/** @type {(page: Page, link: string) => Promise<Page>} */
async function popUp(page, link) {
  return (await Promise.all([page.waitForEvent("popup"), page.getByText(link).last().click()]))[0];
}

/** Clicks, and waits until the pop-up has closed itself. @type {(window: Page, button: string) => Promise<void>} */
async function closeBy(window, button) {
  await Promise.all([window.waitForEvent("close"), window.click(button).catch(() => assert(window.isClosed()))]);
}

/** The newest site's card, once it has this status. @type {(demo: Demo, status: string) => Promise<Locator>} */
async function cardSaying({ page, wix }, status) {
  if (page.url() !== `${wix}/`) await page.goto(wix);
  const card = page.locator("[data-instance]").last();
  await card.locator(".status").getByText(status, { exact: true }).waitFor();
  return card;
}

/** @type {(page: Page, heading: string, name: string) => Promise<void>} */
async function frameSays(page, heading, name) {
  await page.frameLocator("#app").getByRole("heading", { name: heading }).waitFor();
  await shoot(page, name);
}

/** The framed page's own `fetch` has reached a protected route, and the backend Wix's API.
 * @type {(page: Page) => Promise<void>} */
async function assertDashboard(page) {
  const frame = page.frameLocator("#app");
  await frame.locator("#role", { hasText: "owner" }).waitFor();
  assert.equal(await frame.locator("#site").textContent(), await page.locator("h1").textContent());
  const cookies = await frame.locator("body").evaluate(() => {
    document.cookie = "probe=1; SameSite=None; Secure";
    return document.cookie;
  });
  assert.equal(cookies, "", "third-party cookies are not blocked");
}

/** @type {(demo: Demo) => Promise<void>} */
async function popUpAndDashboard(demo) {
  const { page, gateway } = demo;
  await shoot(page, "home");
  const window = await popUp(page, "Install in a pop-up");
  await window.click("#cancel");
  await window.getByRole("heading", { name: "cancelled" }).waitFor();
  await shoot(window, "cancelled");
  await window.getByRole("link").click();
  await window.selectOption("select", await page.locator("[data-instance]").last().getAttribute("data-instance"));
  await shoot(window, "consent");
  await closeBy(window, "#approve");

  await (await cardSaying(demo, "Installed")).getByRole("link", { name: "Open the dashboard" }).click();
  await assertDashboard(page);
  await shoot(page, "dashboard");
  const framed = (await page.locator("#app").getAttribute("src")) ?? "";
  await page.selectOption("select", "visitor");
  await page.getByRole("button", { name: "Open" }).click();
  await frameSays(page, "have access", "role-too-low");

  await (await cardSaying(demo, "Installed")).getByText("Uninstall").click();
  await cardSaying(demo, "Not installed");
  for (const [name, url, heading] of /** @type {const} */ ([
    ["removed", framed, "not connected"],
    ["no-credential", `${gateway}/dashboard`, "Open this app from Wix"],
    ["old-link", `${gateway}/_wix/callback?code=1&state=2`, "has expired"],
  ])) {
    await page.goto(url);
    await page.getByRole("heading", { name: heading }).waitFor();
    await shoot(page, name);
  }
}

/** @type {(demo: Demo) => Promise<void>} */
async function iframeAndOutage(demo) {
  const { page, wix } = demo;
  /** @type {(on: boolean) => Promise<unknown>} */
  const outage = (on) => page.request.post(`${wix}/_sim/outage`, { data: { on } });
  await page.getByText("Install in an iframe").last().click();
  await outage(true);
  await page.frameLocator("#app").locator("#approve").click();
  await frameSays(page, "unavailable", "outage");
  await outage(false);
  await page.frameLocator("#app").getByRole("link").click();
  await page.waitForURL(`${wix}/`);
  await cardSaying(demo, "Installed");
}

/** @type {(demo: Demo) => Promise<void>} */
async function signUp(demo) {
  const window = await popUp(demo.page, "Install in a pop-up");
  await window.click("#approve");
  await window.locator("#finish").waitFor();
  await shoot(window, "sign-up");
  await cardSaying(demo, "Setup incomplete");
  await closeBy(window, "#finish");
  await cardSaying(demo, "Installed");

  await demo.page.getByText("New site").click();
  await cardSaying(demo, "Not installed");
  await demo.page.getByText("Install in an iframe").last().click();
  await demo.page.frameLocator("#app").locator("#approve").click();
  await demo.page.frameLocator("#app").locator("#finish").click();
  await demo.page.waitForURL(`${demo.wix}/`);
  await cardSaying(demo, "Installed");
}

/** The owner leaves the sign-up, and comes back to it from the dashboard. @type {(demo: Demo) => Promise<void>} */
async function signUpLater(demo) {
  const { page } = demo;
  const window = await popUp(page, "Install in a pop-up");
  await window.click("#approve");
  await window.locator("#finish").waitFor();
  await window.close();
  await (await cardSaying(demo, "Setup incomplete")).getByRole("link", { name: "Open the dashboard" }).click();
  await assertDashboard(page);
  const frame = page.frameLocator("#app");
  await frame.locator("body").evaluate(() => location.assign("/signup"));
  await frame.locator("#finish").click();
  await frameSays(page, "Setup is finished", "sign-up-later");
  await cardSaying(demo, "Installed");
}

/** @type {(demo: Demo) => Promise<void>} */
async function pluginCall({ page }) {
  await page.getByRole("radio").first().check();
  await page.getByRole("tab", { name: "Plugin call" }).click();
  await page.getByRole("button", { name: "Call the plugin" }).click();
  await page.locator("#result", { hasText: "shippingRates" }).waitFor();
}

/** @type {(demo: Demo) => Promise<void>} */
async function externalInstall(demo) {
  const window = await popUp(demo.page, "Install from the app's own site");
  await window.selectOption("select", "new");
  await window.click("#approve");
  await assertDashboard(window);
  await cardSaying(demo, "Installed");
}

try {
  await inDemo([], popUpAndDashboard);
  await inDemo([], iframeAndOutage);
  await inDemo([], pluginCall);
  await inDemo(["--then", "/signup"], signUp);
  await inDemo(["--then", "/signup"], signUpLater);
  await inDemo(["--flow", "oauth"], externalInstall);
} finally {
  await browser.close();
}
