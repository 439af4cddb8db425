// Each call of the real `@wix/dashboard`, and a page's own calls to Wix, under a strict policy:
// dashboard.js PATH-TO-WIXGATE chromium|firefox [PICTURE].
/* global window */
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import { buildSync } from "esbuild";
import express from "express";
import { appFrame, openTab, shows, textsOf } from "./browsers.js";
import { startDev } from "./drive.js";

const [binary = "", engine = "", picture] = process.argv.slice(2);
const MARKUP = "<img src=x id=injected>";
const POLICY =
  "default-src 'none'; script-src 'nonce-n' 'strict-dynamic'; connect-src 'self' https://www.wixapis.com; " +
  "frame-ancestors https://manage.wix.com; upgrade-insecure-requests";

// The packages are those that the Next.js example has installed.
const contents = `
  import { dashboard } from "@wix/dashboard";
  import { createClient } from "@wix/sdk";
  window.wix = createClient({ host: dashboard.host(), auth: dashboard.auth(), modules: { dashboard } });
  window.say = (text) => document.body.append(Object.assign(document.createElement("p"), { textContent: text }));
  wix.dashboard.observeState(({ location: at }, { language }) => say([language, at.pathname, at.search, at.hash].join(" ")));`;
const resolveDir = fileURLToPath(new URL("../../../examples/nextjs", import.meta.url));
const [bundle] = buildSync({ stdin: { contents, resolveDir }, bundle: true, write: false }).outputFiles;

const app = express();
app.get("/app.js", (_, response) => response.type("js").send(bundle.text));
app.get(["/dashboard", "/settings"], (request, response) => {
  const html = `<!doctype html><h1>${request.path}</h1><script nonce=n src=/app.js></script>`;
  response.set({ "Content-Security-Policy": POLICY, "Content-Encoding": "gzip" }).type("html").send(gzipSync(html));
});
app.get("/api", ({ headers }, response) => response.json([headers["x-wix-instance-id"], headers["x-wixgate-role"]]));
const backend = app.listen(0, "127.0.0.1");
await once(backend, "listening");

const folder = mkdtempSync(`${tmpdir()}/wixgate-dev-`);
writeFileSync(`${folder}/config.toml`, 'route = [{ path = "/dashboard", access = "visitor" }, { path = "/api", access = "visitor" }]');
mkdirSync(`${folder}/wix-mocks/things`, { recursive: true });
writeFileSync(`${folder}/wix-mocks/things/POST.json`, "[1]");
const dev = await startDev(binary, folder, ["--port", "0", "--backend", `http://127.0.0.1:${backend.address().port}`]);
const { browser, page, errors } = await openTab(engine);
let frame;
const inApp = (script, argument) => frame.evaluate(script, argument);
try {
  await tokensAreOfTheChosenSiteAndRole();
  await callsToWixReachTheSimulator();
  await navigationWorks();
  await otherCallsAreListed();
  await toastsAreShown();
  assert.equal(await page.$("#injected"), null);
  assert.deepEqual(errors, []);
} finally {
  await browser.close();
  await dev.stop();
  backend.close();
  rmSync(folder, { recursive: true });
}

async function tokensAreOfTheChosenSiteAndRole() {
  const { app_id } = await dev.control("app");
  // A token does not say whether its user is the owner.
  for (const [role, seenAs] of Object.entries({ visitor: "visitor", member: "member", admin: "admin", owner: "admin" })) {
    const { instance_id } = await dev.control("new-site");
    await dev.control("run-install", { instance_id });
    await page.goto(`${dev.wix}/my-account/app/${app_id}/${instance_id}?role=${role}`);
    frame = await appFrame(page, "/dashboard");
    await shows(frame, "p", "en /");
    // Without a Referer, the token is the only credential.
    const caller = await inApp(async () => (await window.wix.fetchWithAuth("/api", { referrerPolicy: "no-referrer" })).json());
    assert.deepEqual(caller, [instance_id, seenAs]);

    const [token, instance] = await inApp(async () => [await window.wix.dashboard.getAccessToken(), new URL(location).searchParams.get("instance")]);
    const { uid, aid } = JSON.parse(Buffer.from(instance.split(".")[1], "base64url"));
    const headers = { "Content-Type": "application/json" };
    const info = await (await fetch(`${dev.wix}/oauth2/token-info`, { method: "POST", headers, body: JSON.stringify({ token }) })).json();
    assert.equal(info.subjectId, uid ?? aid);
  }
  assert.equal(await inApp(() => window.wix.dashboard.getSiteInfo().siteUrl), "https://site-5.example");
}

async function callsToWixReachTheSimulator() {
  const answers = await inApp(async () => {
    const url = "https://www.wixapis.com/things?a=1";
    const Authorization = await window.wix.dashboard.getAccessToken();
    const request = new window.XMLHttpRequest();
    request.open("POST", url);
    request.setRequestHeader("Authorization", Authorization);
    await new Promise((resolve) => (Object.assign(request, { onloadend: resolve }), request.send()));
    const echo = new Request("https://www.wixapis.com/oauth2/token-info", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ token: Authorization }),
    });
    return [
      request.responseText,
      await (await window.wix.fetchWithAuth(new URL(url), { method: "POST", body: "{}" })).text(),
      (await (await fetch(echo)).json()).subjectType,
      (await window.wix.fetchWithAuth("https://edge.wixapis.com/missing")).status,
    ];
  });
  assert.deepEqual(answers, ["[1]", "[1]", "USER", 404]);
}

async function navigationWorks() {
  const navigate = (destination) => inApp((to) => void window.wix.dashboard.navigate(to), destination);
  await navigate({ relativeUrl: "/orders/7?tab=a#top" });
  await shows(frame, "p:nth-of-type(2)", "en /orders/7 ?tab=a #top");
  await inApp(() => void window.wix.dashboard.navigateBack());
  await shows(frame, "p:nth-of-type(3)", "en / ");

  await navigate({ pageId: "settings-id", relativeUrl: "mail" });
  await shows(page, "#page-id", "settings-id");
  await page.locator("#page-id input").fill("/settings");
  await page.locator("#page-id button").click();
  frame = await appFrame(page, "/settings");
  await shows(frame, "p", "en /mail");

  const url = await inApp(() => window.wix.dashboard.getPageUrl({ pageId: "settings-id", relativeUrl: "/linked" }));
  await page.goto(dev.wix);
  await page.goto(url);
  frame = await appFrame(page, "/settings");
  await shows(frame, "p", "en /linked");
  await inApp((title) => window.wix.dashboard.setPageTitle(title), MARKUP);
  assert.equal(await page.title(), MARKUP);
  await inApp(() => window.wix.dashboard.setPageTitle(null));
  assert.match(await page.title(), /^Dashboard/);

  // The form above the frame loads the page afresh, even if nothing in the form has changed.
  for (let count = 0; count < 2; count += 1) {
    await inApp(() => window.say("old"));
    await Promise.all([page.waitForNavigation(), page.locator("form button").click()]);
    frame = await appFrame(page, "/settings");
    await shows(frame, "p", "en / ");
    assert.equal((await textsOf(frame, "p")).length, 1);
  }
}

async function otherCallsAreListed() {
  await inApp(async (modalId) => {
    const { dashboard } = window.wix;
    await dashboard.openModal({ modalId, params: { onDone() {} } }).modalClosed;
    await dashboard.openMediaManager();
    await dashboard.onLayerStateChange(() => {}).remove();
  }, MARKUP);
  const listed = ["onLayerStateChange(a function)", "openMediaManager()", `openModal("${MARKUP}", {})`];
  assert.deepEqual(await textsOf(page, "#not-simulated code"), listed);
}

async function toastsAreShown() {
  await inApp((message) => {
    const show = (config) => window.wix.dashboard.showToast({ timeout: "none", ...config });
    show({ message, type: "error", action: { text: "Undo", removeToastOnClick: true, onClick: () => window.say("undone") } });
    show({ message: "To close", onCloseClick: () => window.say("closed"), onToastSeen: () => window.say("seen") });
    window.toast = show({ message: "To remove", type: "warning" });
  }, MARKUP);
  await shows(page, ".toast.bad", MARKUP);
  await shows(page, ".toast.warn", "To remove");
  if (picture) await page.screenshot({ path: picture });
  await inApp(() => window.toast.remove());
  await page.locator(".toast.bad .action").click();
  await page.locator(".toast .close").click();
  for (const said of ["seen", "undone", "closed"]) await shows(frame, "p", said);
  assert.deepEqual(await textsOf(page, ".toast"), []);
}
