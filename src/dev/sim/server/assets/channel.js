// The dashboard's end of the channel that `@wix/dashboard` opens. docs/wix-assumptions.md names the version.
//
// The app posts a handshake that holds a MessagePort, and then makes remote calls over that port in
// Comlink 4.3's format. A call has two arguments: a port on which its callbacks can be called, and the
// list of its real arguments, in which a marker stands for each callback. A result is split likewise,
// into `clonables` and `proxies`.

const HANDSHAKE = "wix-sdk-bo-hello-handshake";
const CALLBACK_MARKER = "__proxyCallbackId__wixSDK__";
/** The `type` of a request. */
const REQUEST = { get: 0, apply: 2, release: 5 };
/** The `type` of a value. One that is not plain is a port, or an error. */
const VALUE = { plain: 0, special: 3 };

/** @typedef {{type: number, name?: string, value: any}} WireValue */
/** @typedef {{type: number, path: string[], argumentList: WireValue[]}} WireRequest */

/**
 * Answers each page that is loaded in `frame`, as long as it is of the app's origin.
 * @param {HTMLIFrameElement} frame
 * @param {string} origin
 * @param {(name: string, args: any[]) => unknown} call
 */
export function serveFrame(frame, origin, call) {
  addEventListener("message", ({ source, origin: sender, data }) => {
    if (source !== frame.contentWindow || sender !== origin || data?.code !== HANDSHAKE) return;
    serve(data.port, ({ path, argumentList }) => {
      return invoke((/** @type {unknown[]} */ ...args) => call(path.join("."), args), argumentList);
    });
  });
}

/**
 * @param {MessagePort} port
 * @param {(request: WireRequest) => Promise<WireValue>} answer
 */
function serve(port, answer) {
  port.onmessage = async ({ data: request }) => {
    const isRelease = request.type === REQUEST.release;
    const reply = isRelease ? plain(undefined) : await answer(request).catch(thrown);
    port.postMessage({ ...reply, id: request.id }, reply.value instanceof MessagePort ? [reply.value] : []);
    if (isRelease) port.close();
  };
}

/**
 * Runs one of our functions for the app.
 * @param {Function} target
 * @param {WireValue[]} argumentList
 * @returns {Promise<WireValue>}
 */
async function invoke(target, [callbacks, args]) {
  const result = await target(...withCallbacks(args.value, callbacks.value));
  const isHandle = result instanceof Object && Object.values(result).some((part) => typeof part === "function");
  return isHandle ? handle(result) : plain({ clonables: result });
}

/**
 * A result such as `{remove() {}}`, whose functions the app calls through a port of their own.
 * @param {Record<string, Function>} functions
 * @returns {WireValue}
 */
function handle(functions) {
  const clonables = Object.fromEntries(Object.keys(functions).map((name) => [name, { [CALLBACK_MARKER]: name }]));
  const { port1, port2 } = new MessageChannel();
  // The app gets `clonables`, and applies `proxies.callbacks.NAME`.
  serve(port1, async ({ type, path, argumentList }) =>
    type === REQUEST.get ? plain(clonables) : invoke(functions[path[2]], argumentList),
  );
  return { type: VALUE.special, name: "proxy", value: port2 };
}

/**
 * Puts a function in place of each marker. It calls the app, and does not wait for the result.
 * @param {any} value
 * @param {MessagePort} port
 * @returns {any}
 */
function withCallbacks(value, port) {
  if (Array.isArray(value)) return value.map((item) => withCallbacks(item, port));
  if (!(value instanceof Object)) return value;
  if (!(CALLBACK_MARKER in value)) {
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, withCallbacks(item, port)]));
  }
  port.onmessage = ({ data }) => data.name === "throw" && console.error("A callback of the app threw", data.value.value);
  return (/** @type {unknown[]} */ ...args) => {
    const path = ["callbacks", String(value[CALLBACK_MARKER])];
    port.postMessage({ id: crypto.randomUUID(), type: REQUEST.apply, path, argumentList: [plain({}), plain(args)] });
  };
}

/** @type {(value: unknown) => WireValue} */
const plain = (value) => ({ type: VALUE.plain, value });

/** @type {(error: Error) => WireValue} */
const thrown = ({ name, message }) => ({ type: VALUE.special, name: "throw", value: { isError: true, value: { name, message } } });
