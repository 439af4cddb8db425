// `wixgate dev` has Node.js load this before your app. It sends TLS connections to Wix's hosts to the
// simulator, and leaves all others alone. fetch, https and the libraries on top of them all use tls.connect.
"use strict";
const { ChildProcess } = require("node:child_process");
const { readFileSync } = require("node:fs");
const { syncBuiltinESMExports } = require("node:module");
const tls = require("node:tls");

/**
 * @type {{hosts: string[], port: number, authority: string,
 *   replaced: {name: string, value: string, original: string | null}[]}}
 */
const { hosts, port, authority, replaced } = JSON.parse(readFileSync(`${__dirname}/preload.json`, "utf8"));

connectToSimulator();
const inherited = { ...process.env };
restoreProxyVariables();
passOnToPrograms(inherited);

function connectToSimulator() {
  const connect = tls.connect;
  /** @param {any[]} args The options, or a port, a host and the options. A callback may follow. */
  tls.connect = (...args) => {
    /** @type {tls.ConnectionOptions} */
    const options = args.find((arg) => typeof arg === "object") ?? {};
    const named = options.host ?? (typeof args[1] === "string" ? args[1] : options.servername);
    const host = hosts.find((host) => host === named?.toLowerCase());
    if (!host) return Reflect.apply(connect, tls, args);
    const simulator = { host: "127.0.0.1", port, servername: host, ca: authority, secureContext: undefined };
    return connect({ ...options, ...simulator }, args.find((arg) => typeof arg === "function"));
  };
  syncBuiltinESMExports();
}

// Our proxy variables are for other languages. A library that reads them, as axios does, must see the
// developer's own, so that its calls to other hosts go as they always did. Only Wix's hosts skip that proxy.
function restoreProxyVariables() {
  const { env } = process;
  for (const { name, value, original } of replaced) {
    if (env[name] !== value) continue;
    if (original === null) delete env[name];
    else env[name] = original;
  }
  const exceptions = env.no_proxy || env.NO_PROXY;
  const hasProxy = Object.keys(env).some((name) => /(https|all)_proxy$/i.test(name));
  if (hasProxy && exceptions !== "*") {
    env.no_proxy = env.NO_PROXY = [exceptions, ...hosts].filter(Boolean).join(",");
  }
}

/**
 * A program that this process starts, as `npm start` may start Python, gets our proxy variables again.
 * @param {NodeJS.ProcessEnv} inherited
 */
function passOnToPrograms(inherited) {
  const restored = { ...process.env };
  const names = Object.keys({ ...inherited, ...restored }).filter((name) => inherited[name] !== restored[name]);
  /** @type {(env: NodeJS.ProcessEnv, name: string) => string | undefined} */
  const pair = (env, name) => (env[name] === undefined ? undefined : `${name}=${env[name]}`);
  // Node.js does not document this method, through which spawn, exec, execFile and fork all pass.
  const prototype = /** @type {any} */ (ChildProcess.prototype);
  const spawn = prototype.spawn;
  /** @param {{envPairs?: string[]}} options */
  prototype.spawn = function (options) {
    let envPairs = options.envPairs ?? [];
    for (const name of names) {
      const given = envPairs.find((entry) => entry.startsWith(`${name}=`));
      // Otherwise the app has chosen a value for this program.
      if (given === pair(restored, name)) {
        envPairs = envPairs.filter((entry) => entry !== given).concat(pair(inherited, name) ?? []);
      }
    }
    return spawn.call(this, { ...options, envPairs });
  };
}
