// Opening a URL in each engine, with third-party cookies blocked and no traffic but to loopback.
import { spawn } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";

/** Nothing listens there, so a browser's own requests to its maker end at once. */
const NO_PROXY = { host: "127.0.0.1", port: 9 };

export const FIREFOX_SETTINGS = {
  "dom.disable_open_during_load": false,
  "network.proxy.type": 1,
  "network.proxy.http": NO_PROXY.host,
  "network.proxy.http_port": NO_PROXY.port,
  "network.proxy.ssl": NO_PROXY.host,
  "network.proxy.ssl_port": NO_PROXY.port,
  "network.proxy.failover_direct": false,
  "network.proxy.allow_bypass": false,
  "network.dns.disabled": true,
  "network.trr.mode": 5,
  "network.captive-portal-service.enabled": false,
  "network.connectivity-service.enabled": false,
  "datareporting.policy.dataSubmissionEnabled": false,
  "datareporting.healthreport.uploadEnabled": false,
  "toolkit.telemetry.enabled": false,
  "app.normandy.enabled": false,
  "browser.safebrowsing.downloads.enabled": false,
  "browser.aboutwelcome.enabled": false,
  "browser.preonboarding.enabled": false,
  "browser.startup.homepage_override.mstone": "ignore",
  "browser.tabs.loadDivertedInBackground": true,
  "browser.download.alwaysOpenPanel": false,
};

const COMMANDS = {
  chromium(home) {
    mkdirSync(`${home}/Default`);
    const allowDownloads = { default_content_setting_values: { automatic_downloads: 1 } };
    writeFileSync(`${home}/Default/Preferences`, JSON.stringify({ profile: allowDownloads }));
    return [
      ...["chromium", "--headless", "--disable-gpu", "--no-first-run", "--disable-popup-blocking", "--remote-debugging-port=0"],
      ...["--disable-background-networking", "--disable-component-update", "--disable-sync", "--test-third-party-cookie-phaseout"],
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1, EXCLUDE 127.0.0.2",
      `--user-data-dir=${home}`,
      ...(process.getuid() === 0 ? ["--no-sandbox"] : []),
    ];
  },
  // By default Firefox gives a frame cookies of its own, apart from those of any other top-level site.
  "firefox-default": (home) => COMMANDS.firefox(home, {}),
  firefox(home, cookies = { "network.cookie.cookieBehavior": 1 }) {
    const lines = Object.entries({ ...FIREFOX_SETTINGS, ...cookies }).map(([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});\n`);
    writeFileSync(`${home}/user.js`, lines.join(""));
    return ["firefox-esr", "--headless", "--no-remote", "--profile", home];
  },
  webkit() {
    const browser = readdirSync("/usr/lib").map((folder) => `/usr/lib/${folder}/webkit2gtk-4.1/MiniBrowser`).find(existsSync);
    const options = ["--enable-itp", "--cookies-policy=no-third-party", "--javascript-can-open-windows-automatically=true"];
    return ["xvfb-run", "--auto-servernum", browser, ...options];
  },
};

/** Returns a function that ends the browser. `home` is an empty directory. */
export function open(engine, url, home) {
  const [program, ...args] = COMMANDS[engine](home);
  const env = { PATH: process.env.PATH, HOME: home, TMPDIR: home, NO_AT_BRIDGE: "1", WEBKIT_DISABLE_COMPOSITING_MODE: "1" };
  const browser = spawn(program, [...args, url], { env, detached: true, stdio: ["ignore", "ignore", "inherit"] });
  return () => process.kill(-browser.pid);
}
