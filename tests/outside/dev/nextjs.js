// The Next.js example under `wixgate dev`: nextjs.js PATH-TO-WIXGATE chromium|firefox [PICTURE].
import assert from "node:assert/strict";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";
import { appFrame, openTab, shows, textsOf } from "./browsers.js";
import { startDev } from "./drive.js";

const [binary = "", engine = "", picture] = process.argv.slice(2);
const example = fileURLToPath(new URL("../../../examples/nextjs", import.meta.url));

// Only the folder in which `wixgate dev` keeps its files differs from what the example's README says.
const folder = mkdtempSync(`${tmpdir()}/wixgate-dev-`);
for (const name of ["config.toml", "wix-mocks"]) cpSync(`${example}/${name}`, `${folder}/${name}`, { recursive: true });
const next = ["node", `${example}/node_modules/next/dist/bin/next`, "start", "--hostname", "127.0.0.1", example];
const dev = await startDev(binary, folder, ["--port", "0", "--", ...next]);
const { browser, page, errors } = await openTab(engine);
try {
  await page.goto(dev.wix);
  await page.locator("button.market").click();
  await page.locator("a.dashboard").click();

  const frame = await appFrame(page, "/dashboard");
  await shows(frame, "h1", "Contacts of Demo site 1");
  assert.equal(await page.title(), "Contacts");
  await Promise.all([shows(page, ".toast.good", "Loaded 2 contacts."), frame.locator("main button").click()]);
  await shows(frame, "li", "Grace");
  assert.deepEqual(await textsOf(frame, "li"), ["Ada", "Grace"]);
  if (picture) await page.screenshot({ path: picture });

  const { wix_calls } = await dev.control("activity");
  // The gateway asks this only of a token, such as the one that `fetchWithAuth` sends.
  assert(wix_calls.some(({ url }) => url === "/oauth2/token-info"), JSON.stringify(wix_calls));
  assert.match(wix_calls.find(({ url }) => url === "/contacts/v4/contacts").reason, /^Answered from wix-mocks/);
  assert.deepEqual(errors, []);
} finally {
  await browser.close();
  await dev.stop();
  rmSync(folder, { recursive: true });
}
