// In Chromium, under `wixgate dev`, an owner meets a route that asks for a plan, buys it, and gets in
// from the dashboard that is already open: plans.js PATH-TO-WIXGATE. The app has no webhook route.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import express from "express";
import { launchChromium } from "../chromium.js";
import { press, shows, startDev, submit } from "./drive.js";

const CONFIG = `
route = [{ path = "/dashboard", access = "admin" }, { path = "/reports", access = "admin", plans = "pro" }]
[session]
enabled = true
`;
const folder = mkdtempSync(`${tmpdir()}/wixgate-plans-`);
writeFileSync(`${folder}/config.toml`, CONFIG);

const app = express().get(["/dashboard", "/reports"], (request, response) => {
  const heading = `${request.path} on ${request.get("X-Wixgate-Plan") ?? "no plan"}`;
  response.send(`<!doctype html><link rel=icon href=data:,><h1>${heading}</h1><a href=/reports>Reports</a>`);
});
const backend = app.listen(0, "127.0.0.1");
await once(backend, "listening");

const dev = await startDev(process.argv[2], folder, ["--port", "0", "--backend", `http://127.0.0.1:${backend.address().port}`]);
const browser = await launchChromium();
try {
  const page = await (await browser.newContext()).newPage();
  await page.goto(dev.wix);
  await press(page, "Install");
  await shows(page, "#sites .status", /^Installed$/);
  await submit(page, "Page", { path: "/dashboard", role: "owner" }, "in the dashboard");
  const frame = page.frameLocator("#app");
  await shows(frame, "h1", "/dashboard on no plan");
  await frame.getByRole("link", { name: "Reports" }).click();
  await shows(frame, "h1", "Upgrade to use this feature");

  const opened = page.context().waitForEvent("page");
  await frame.getByRole("link", { name: "Upgrade" }).click();
  const pricing = await opened;
  assert(pricing.url().includes("/apps/upgrade/"), pricing.url());
  await press(pricing, "Buy");
  await shows(pricing, "body", "The site has its new plan");
  await pricing.close();

  await dev.control("advance", { seconds: 6 });
  await frame.getByRole("link", { name: "continue" }).click();
  await shows(frame, "h1", "/reports on pro");
} finally {
  await browser.close();
  await dev.stop();
  backend.close();
  rmSync(folder, { recursive: true });
}
