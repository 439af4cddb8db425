// Chromium for the tests of the simulator's pages: third-party cookies are blocked, and only loopback resolves.
import { chromium } from "playwright-core";

export const CHROMIUM = {
  executablePath: "/usr/bin/chromium",
  args: ["--test-third-party-cookie-phaseout", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"],
};

export function launchChromium() {
  return chromium.launch(CHROMIUM);
}
