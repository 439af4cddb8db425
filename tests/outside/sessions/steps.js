// The app's own script. It does what the host page asks, and answers with the site that the backend saw.
const NAVIGATES = new Promise(() => {});
const text = async (reply) => (await reply).text();
const event = (target, name) =>
  new Promise((resolve, reject) => {
    target.addEventListener(name, resolve);
    target.addEventListener("error", () => reject(new Error("an error event")));
  });
const add = (tag, properties) => document.body.appendChild(Object.assign(document.createElement(tag), properties));
const { site, body } = document.documentElement.dataset;

/** For requests whose replies a script cannot read: waits until the backend has seen one more for this site. */
async function arrives(names, act) {
  const count = async (name) => Number(await text(fetch(`count?of=${name}`)));
  const before = await Promise.all(names.map(count));
  act();
  for (const [index, name] of names.entries()) while ((await count(name)) === before[index]);
  return site;
}

const expect = (seen, wanted) => (seen === wanted ? site : `saw ${seen}, not ${wanted}`);
const answerOn = (port) => new Promise((resolve) => (port.onmessage = ({ data }) => resolve(data)));

async function register(script) {
  const { installing, waiting, active } = await navigator.serviceWorker.register(script, { scope: "/" });
  const worker = installing ?? waiting ?? active;
  while (worker.state !== "activated") await event(worker, "statechange");
  return site;
}

function submit(action, method) {
  add("form", { action, method }).append(add("input", { name: "field", value: "1" }));
  return document.forms[document.forms.length - 1];
}

const steps = {
  fetch: () => text(fetch("api")),
  async movedFetch() {
    const reply = await fetch("moved");
    return reply.redirected ? reply.text() : "the redirect was hidden";
  },
  post: async () => (await text(fetch("api", { method: "POST", body: "+body" }))).replace(/\+body$|$/, (end) => (end ? "" : " without its body")),
  xhr() {
    const request = new XMLHttpRequest();
    request.open("GET", "api");
    request.send();
    return event(request, "load").then(() => request.responseText);
  },
  beacon: () => arrives(["beacon"], () => navigator.sendBeacon("beacon", "x")),
  async eventSource() {
    const source = new EventSource("events");
    return (await event(source, "message").finally(() => source.close())).data;
  },
  async webSocket() {
    const socket = new WebSocket(new URL("socket", location.href.replace("http", "ws")));
    return (await event(socket, "message").finally(() => socket.close())).data;
  },
  worker: async () => (await event(new Worker("worker.js"), "message")).data,
  imports: async () => (await import(new URL("imports.js", location.href))).site,
  image: () => arrives(["photo"], () => add("img", { src: "photo" })),
  stylesheet: () => arrives(["image", "font"], () => add("link", { rel: "stylesheet", href: "style.css" })),
  download: () => arrives(["download"], () => add("a", { href: "download", download: "file" }).click()),
  newTab: () => arrives(["tab"], () => add("a", { href: "tab", target: "_blank", rel: "noreferrer" }).click()),
  pushState() {
    history.pushState(null, "", "pushed?wixgate_session=one-that-the-app-stored&tab=a%20b");
    return location.search.includes("tab=a%20b") ? site : "the query was rewritten";
  },
  reload: () => (location.reload(), NAVIGATES),
  link: () => (add("a", { href: `linked-from-${location.pathname.length}` }).click(), NAVIGATES),
  assign: () => ((location.href = `assigned-from-${location.pathname.length}`), NAVIGATES),
  form: () => (submit("form", "post").submit(), NAVIGATES),
  formByButton: () => (submit("form", "post").requestSubmit(), NAVIGATES),
  hiddenForm() {
    const form = submit("form", "post");
    form.addEventListener("submit", (event) => event.stopPropagation());
    return (form.requestSubmit(), NAVIGATES);
  },
  // Another frame's method, which the gateway's script has not seen.
  unsignedForm: () => (add("iframe", {}).contentWindow.HTMLFormElement.prototype.submit.call(submit("form-redirect", "post")), NAVIGATES),
  formWithRedirect: () => (submit("form-redirect", "post").submit(), NAVIGATES),
  getForm: () => (submit("searched", "get").submit(), NAVIGATES),
  async otherOrigin(other) {
    await event(add("img", { src: `${other}/image` }), "load");
    await fetch(`${other}/redirect-back`, { mode: "no-cors" });
    await event(add("iframe", { src: `${other}/page` }), "load");
    return site;
  },
  ownWorker: () => register("own-worker.js"),
  cachingWorker: () => register("caching-worker.js"),
  async workersOwnFetch() {
    const { port1, port2 } = new MessageChannel();
    navigator.serviceWorker.controller.postMessage("", [port2]);
    return expect(await answerOn(port1), "nobody");
  },
  sharedWorker: () => answerOn(new SharedWorker("shared.js").port),
  // Another frame's constructor, which the gateway's script has not seen.
  async unseenSharedWorker() {
    const { SharedWorker } = add("iframe", {}).contentWindow;
    return expect(await answerOn(new SharedWorker(new URL("../open/shared.js", location.href)).port), "nobody");
  },
  redirectedImage: (other) => event(add("img", { src: `../open/away?to=${other}` }), "load").then(() => site),
  async anchor() {
    add("a", { href: `${location.pathname}#totals` }).click();
    await event(window, "hashchange");
    return site;
  },
  async appended() {
    history.pushState(null, "", "echo");
    const endings = ["?page=2", "/export", ".json", "-2"];
    const seen = await Promise.all(endings.slice(0, 3).map((ending) => text(fetch(location.href + ending))));
    history.pushState(null, "", location.href + endings[3]);
    const path = location.pathname.slice(0, -2);
    return expect([...seen, `${site} ${location.pathname}`].join(), endings.map((ending) => `${site} ${path}${ending}`).join());
  },
  appendedLink: () => ((location.href += ".html"), NAVIGATES),
  async ownReferrer() {
    const post = new Request("api", { method: "POST", body: "+body", referrerPolicy: "no-referrer" });
    return expect((await text(fetch("api", { referrer: "/elsewhere" }))) + (await text(fetch(post))), `${site}${site}+body`);
  },
  connect: (other) => arrives(["returned"], () => open(`connect?to=${other}`)),
  back: () => (history.back(), NAVIGATES),
  ownScriptAndStyle: () => expect(`${window.scriptsSite} ${getComputedStyle(document.body).getPropertyValue("--site")}`, `${site} ${site}`),
  ownImage: () => expect(document.images[0].naturalWidth, parseInt(site.slice(0, 3), 16) + 1),
  keepsOwnWorker: async () => ((await navigator.serviceWorker.getRegistration("/")).active.scriptURL.includes("own-worker") ? site : "it was displaced"),
  // These two check the browser, not the gateway.
  cookies() {
    document.cookie = "probe=1; SameSite=None; Secure";
    return document.cookie ? "third-party cookies are not blocked" : site;
  },
  refererIsCut: async () => ((await text(fetch("referer"))).includes("?") ? "tracking prevention is off" : site),
};

if (window === top) {
  window.close();
} else {
  addEventListener("message", async ({ data: { step, argument } }) => {
    parent.postMessage(await Promise.resolve().then(() => steps[step](argument)).catch(String), "*");
  });
  const problems = [
    document.compatMode !== "CSS1Compat" && "quirks mode",
    document.head.dataset.kept !== "a>b" && "<head> lost its attributes",
    document.characterSet !== "KOI8-R" && "the charset was ignored",
    document.querySelector("script[data-session]") && "the gateway's script is still in the page",
    location.pathname.endsWith("/form") && body !== "field=1" && "the form lost its body",
  ];
  addEventListener("pageshow", () => parent.postMessage(problems.find(Boolean) || site, "*"));
}
