// The one addition to each framework's pages. It does what a person would when the host page asks, and
// answers with the site that the page shows, or with what is wrong.
const $ = (selector) => document.querySelector(selector);
const site = () => $("#site")?.textContent || `not signed in: ${document.body.innerText.slice(0, 200)}`;
const notes = () => [...document.querySelectorAll("#notes li")].map((note) => note.textContent);
const expect = (seen, wanted) => (JSON.stringify(seen) === JSON.stringify(wanted) ? site() : `saw ${JSON.stringify(seen)}`);
const NAVIGATES = new Promise(() => {});
/** Turbo and htmx mark a page so until they have set up its new links and forms. */
const BUSY = "html[aria-busy], .htmx-swapping, .htmx-settling, .htmx-added";

/** Clicks, and waits until the library has put new content in place of the old. */
function swaps(selector) {
  const shown = () => $("#stamp")?.textContent;
  const before = shown();
  return new Promise((resolve) => {
    const check = () => shown() !== before && !$(BUSY) && resolve(site());
    new MutationObserver(check).observe(document, { subtree: true, childList: true, attributes: true });
    $(selector).click();
  });
}

const steps = {
  save() {
    $("[name=note]").value = site();
    $("form button").click();
    return NAVIGATES;
  },
  reload: () => (location.reload(), NAVIGATES),
  hasNone: () => expect(notes(), []),
  hasOne: () => expect(notes(), [site()]),
  saysSaved: () => expect($("#message").textContent, "Saved."),
  saysNothing: () => expect($("#message").textContent, ""),
  async clear() {
    await $("#clear").onclick();
    return expect($("#message").textContent, "Cleared 1.");
  },
  async scriptCookies() {
    const onServer = async (query = "") => (await fetch(`/cookies${query}`)).json();
    document.cookie = `__Secure-mine=${site()}; Secure; SameSite=Strict`;
    document.cookie = "gone=1";
    document.cookie = "gone=; Max-Age=0";
    await onServer("?set");
    const { PHPSESSID, ...both } = await onServer();
    const inScript = document.cookie.split("; ").filter((pair) => pair !== `PHPSESSID=${PHPSESSID}`);
    await onServer("?delete");
    const seen = [Object.entries(both).sort(), inScript.sort(), "__Host-theirs" in (await onServer())];
    const wanted = [["__Host-theirs", site()], ["__Secure-mine", site()]];
    return expect(seen, [wanted, wanted.map((pair) => pair.join("=")), false]);
  },
  link: () => swaps("#link"),
  post: () => swaps("#post"),
  part: () => swaps("#part"),
  async anchor() {
    const field = Object.assign($("[name=note]"), { value: "typed" });
    $("#anchor").click();
    while (location.hash !== "#end") await fetch("/driver.js");
    await fetch("/driver.js");
    return expect([field.isConnected, field.value], [true, "typed"]);
  },
};

addEventListener("message", async ({ data: { step } }) => {
  parent.postMessage(await Promise.resolve().then(steps[step]).catch(String), "*");
});
addEventListener("load", () => parent.postMessage(site(), "*"));
addEventListener("error", ({ message }) => parent.postMessage(message, "*"));
