// The same steps in Chromium and in Firefox. This uses Puppeteer, because Playwright needs a Firefox of its own.
import puppeteer from "puppeteer-core";
import { CHROMIUM } from "../chromium.js";
import { FIREFOX_SETTINGS } from "../sessions/browsers.js";

const OPTIONS = {
  chromium: { ...CHROMIUM, args: [...CHROMIUM.args, ...(process.getuid() === 0 ? ["--no-sandbox"] : [])] },
  firefox: { browser: "firefox", executablePath: "/usr/bin/firefox-esr", extraPrefsFirefox: FIREFOX_SETTINGS },
};
const TIMEOUT_MS = 120_000;

/** Opens a tab. `errors` collects what its scripts throw. */
export async function openTab(engine) {
  const browser = await puppeteer.launch({ ...OPTIONS[engine], timeout: TIMEOUT_MS, defaultViewport: { width: 1280, height: 800 } });
  const page = await browser.newPage();
  page.setDefaultTimeout(TIMEOUT_MS);
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  return { browser, page, errors };
}

/** Waits until the simulated dashboard frames this path of the app. */
export function appFrame(page, path) {
  return page.waitForFrame((frame) => frame.parentFrame() && URL.parse(frame.url())?.pathname === path);
}

/** Waits until an element of a page or a frame has the text. */
export function shows(frame, selector, text) {
  const isThere = (selector, text) => [...document.querySelectorAll(selector)].some((found) => found.textContent.includes(text));
  return frame.waitForFunction(isThere, { polling: "mutation" }, selector, text);
}

export function textsOf(frame, selector) {
  return frame.$$eval(selector, (all) => all.map((found) => found.textContent));
}
