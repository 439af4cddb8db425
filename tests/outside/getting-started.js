// The clicks that docs/getting-started.md asks for: getting-started.js SIMULATOR-URL TEXT...
// It installs the app unless that was done, opens the dashboard, and waits for each text in the app's page.
import { launchChromium } from "./chromium.js";

const [simulator = "", ...texts] = process.argv.slice(2);
const browser = await launchChromium();
try {
  const page = await browser.newPage();
  await page.goto(simulator);
  if ((await page.locator("#sites .status").textContent()) === "Not installed") {
    await page.getByRole("button", { name: "Install", exact: true }).click();
  }
  await page.getByRole("link", { name: "Open the dashboard" }).click();
  for (const text of texts) await page.frameLocator("#app").getByText(text).waitFor();
} finally {
  await browser.close();
}
