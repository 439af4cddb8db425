// With `session.cookies = "per-site"`, the browser holds this caller's cookies under prefixed names.
// This makes `document.cookie` show and take the app's own names, as the gateway does for the backend.
(() => {
  "use strict";
  const { jar, openCookies } = document.currentScript?.dataset ?? {};
  const original = Object.getOwnPropertyDescriptor(Document.prototype, "cookie");
  if (!jar || !original) return;

  /** A name: the prefix that browsers enforce, the jar, and the rest. */
  const NAME = /^(__Host-Http-|__Host-|__Http-|__Secure-|)(?:(wg[0-9a-f]{12})_)?(.*)$/is;
  const REPLACED_ATTRIBUTE = /^\s*(samesite|secure|partitioned|domain)\s*(=|$)/i;

  /**
   * @param {string} pair `name=value`, or the value of a cookie with no name
   * @returns {{ owner: string | undefined, browserPrefix: string, rest: string, name: string, value: string }}
   */
  function parse(pair) {
    const at = pair.indexOf("=");
    const [, browserPrefix, owner, rest] = NAME.exec(pair.slice(0, Math.max(at, 0)).trim()) ?? [];
    return { owner, browserPrefix, rest, name: browserPrefix + rest, value: pair.slice(at + 1) };
  }

  /** @param {Document} page */
  const cookiesOf = (page) => String(original.get?.call(page)).split("; ").filter(Boolean).map(parse);
  /** @param {Document} page */
  const openCookiesOf = (page) => cookiesOf(page).filter(({ owner }) => !owner && openCookies !== undefined);

  Object.defineProperty(Document.prototype, "cookie", {
    ...original,
    get() {
      const own = cookiesOf(this).filter(({ owner }) => owner === jar);
      const open = openCookiesOf(this).filter(({ name }) => !own.some((cookie) => cookie.name === name));
      return [...own, ...open].map(({ name, value }) => (name ? `${name}=${value}` : value)).join("; ");
    },
    set(line) {
      const [pair, ...attributes] = String(line).split(";");
      const { browserPrefix, rest, name, value } = parse(pair);
      const kept = attributes.filter((attribute) => !REPLACED_ATTRIBUTE.test(attribute));
      const inJar = `${browserPrefix}${jar}_${rest}=${value}`;
      original.set?.call(this, [inJar, ...kept, "SameSite=None", "Secure", "Partitioned"].join(";"));
      // If that deleted the cookie, an open one of the same name must not take its place.
      const isGone = !cookiesOf(this).some((cookie) => cookie.owner === jar && cookie.name === name);
      if (isGone && openCookiesOf(this).some((cookie) => cookie.name === name)) original.set?.call(this, line);
    },
  });
})();
