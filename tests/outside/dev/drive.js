// What the browser tests of `wixgate dev` share.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";

/** Runs `wixgate dev` in a folder, and waits until it has printed its addresses. */
export async function startDev(binary, cwd, args) {
  const env = { ...process.env, NEXT_TELEMETRY_DISABLED: "1" };
  const dev = spawn(binary, ["dev", ...args], { cwd, env, stdio: ["ignore", "pipe", "inherit"] });
  const exited = once(dev, "exit");
  let printed = "";
  for await (const line of createInterface(dev.stdout)) {
    printed += `${line}\n`;
    if (line.includes("try it, open")) break;
  }
  dev.stdout.resume();
  const [, gateway, wix] = printed.match(/Gateway +(\S+)[^]*open (\S+)\/\n/) ?? assert.fail(printed);
  async function control(command, fields = {}) {
    const headers = { "Content-Type": "application/json" };
    const reply = await fetch(`${wix}/_sim/${command}`, { method: "POST", headers, body: JSON.stringify(fields) });
    const answer = await reply.json();
    assert(reply.ok, answer.message);
    return answer;
  }
  return { gateway, wix, control, stop: () => (dev.kill(), exited) };
}

/** Fills in a tab's form and submits it. */
export async function submit(page, tab, fields, button) {
  await page.getByRole("tab", { name: tab }).click();
  const form = page.getByRole("tabpanel");
  for (const [name, value] of Object.entries(fields)) {
    const field = form.locator(`[name=${name}]`);
    await (["role", "subject"].includes(name) ? field.selectOption(value) : field.fill(value));
  }
  await form.getByRole("button", { name: button }).click();
}

export function shows(page, selector, hasText) {
  return page.locator(selector, { hasText }).first().waitFor();
}

export function press(page, name) {
  return page.getByRole("button", { name, exact: true }).click();
}
