// Chromium uses the Next.js example inside another site's frame, for two sites in turn:
// nextjs.js HOST-PAGE-URL, then each site's id and first URL.
import assert from "node:assert/strict";
import { chromium } from "playwright-core";

const [host, ...rest] = process.argv.slice(2);
const browser = await chromium.launch({
  executablePath: "/usr/bin/chromium",
  args: ["--test-third-party-cookie-phaseout", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"],
});
try {
  const context = await browser.newContext();
  context.setDefaultTimeout(120_000);
  const errors = [];
  context.on("weberror", (error) => errors.push(error.error().message));
  context.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  const tabs = [];
  while (rest.length > 0) {
    const [id, url] = rest.splice(0, 2);
    const page = await context.newPage();
    await page.goto(host);
    await page.evaluate((src) => document.body.append(Object.assign(document.createElement("iframe"), { id: "framed", src, height: 400 })), url);
    tabs.push({ id, frame: page.frameLocator("#framed") });
  }
  const inTurn = async (act, heading) => {
    for (const { id, frame } of tabs) {
      await act(frame);
      await frame.getByRole("heading", { name: heading }).waitFor();
      await frame.locator("button:enabled").first().waitFor();
      assert.equal(await frame.locator("#instance").textContent(), id);
    }
  };
  await inTurn(async () => {}, "Dashboard");
  for (const note of ["first", "second"]) {
    await inTurn((frame) => frame.getByRole("link", { name: "Notes" }).click(), "Notes");
    await inTurn(async (frame) => {
      await frame.getByRole("textbox").fill(note);
      await frame.getByRole("button", { name: "Save" }).click();
      await frame.getByText(`: ${note}`).waitFor();
    }, "Dashboard");
  }
  await inTurn(async (frame) => {
    await Promise.all([frame.owner().page().waitForEvent("framenavigated"), frame.locator("body").evaluate(() => location.reload())]);
  }, "Dashboard");
  for (const { frame } of tabs) assert.equal(await frame.getByRole("listitem").count(), 2);
  assert.deepEqual(errors, []);
} finally {
  await browser.close();
}
