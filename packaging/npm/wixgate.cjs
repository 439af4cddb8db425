#!/usr/bin/env node
// Runs the binary from this platform's package.
"use strict";

const { spawn } = require("node:child_process");
const { existsSync } = require("node:fs");
const { constants } = require("node:os");

const PLATFORMS = ["linux-x64", "linux-arm64", "darwin-x64", "darwin-arm64"];
/** @type {NodeJS.Signals[]} */
const PASSED_ON = ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGWINCH"];
/** @type {Record<string, string>} */
const GLIBC_LOADERS = { "linux-x64": "/lib64/ld-linux-x86-64.so.2", "linux-arm64": "/lib/ld-linux-aarch64.so.1" };

/**
 * @param {string} message
 * @returns {never}
 */
function fail(message) {
  console.error(`error: ${message}`);
  process.exit(1);
}

function findBinary() {
  const platform = `${process.platform}-${process.arch}`;
  if (process.platform === "win32") {
    fail("wixgate has no binary for Windows. Install and run it inside WSL: https://learn.microsoft.com/windows/wsl/install");
  }
  if (!PLATFORMS.includes(platform)) {
    fail(`wixgate has no binary for ${platform}, only for ${PLATFORMS.join(", ")}.`);
  }
  if (platform in GLIBC_LOADERS && !existsSync(GLIBC_LOADERS[platform])) {
    fail("wixgate has no binary for a Linux without glibc, such as Alpine. Use an image such as node:22-slim.");
  }
  try {
    return require.resolve(`wixgate-${platform}/wixgate`);
  } catch {
    fail(
      `wixgate's binary for ${platform} is not installed. It is in an optional dependency, so install again ` +
        "on this machine, without --omit=optional, and do not copy node_modules from another platform.",
    );
  }
}

/**
 * Stays as the binary's parent, passes signals on, and ends as the binary did.
 * @param {string} binary
 * @param {string[]} args
 */
function runAsChild(binary, args) {
  for (const signal of PASSED_ON) process.on(signal, () => child.kill(signal));
  const child = spawn(binary, args, { stdio: "inherit" });
  child.on("error", (error) => fail(`cannot run ${binary}: ${error.message}`));
  if (child.pid === undefined) return;

  // SIGKILL cannot be caught. This shell sees its input end when this process dies, and passes that on too.
  const watcher = spawn("/bin/sh", ["-c", `read -r _; kill -KILL ${child.pid}`], {
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
    env: {},
  });
  watcher.on("error", () => {});

  child.on("exit", (code, signal) => {
    watcher.kill("SIGKILL");
    if (signal === null) process.exit(code);
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
    // Node ignores a few signals.
    process.exit(128 + constants.signals[signal]);
  });
}

const binary = findBinary();
const args = process.argv.slice(2);
// From version 22.15, Node can replace itself with the binary, and then nothing stands in between.
if ("execve" in process && typeof process.execve === "function") {
  process.execve(binary, [binary, ...args], process.env);
} else {
  runAsChild(binary, args);
}
