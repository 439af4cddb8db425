import { appInstances } from "@wix/app-management";
import { createClient } from "@wix/sdk";

// The SDK has Wix's address built in. `wixgate dev` sets WIX_API to the simulator's.
const { WIX_API } = process.env;

/**
 * @param {string | URL | Request} input
 * @param {RequestInit} [options]
 */
function fetchFromSimulator(input, options) {
  const { pathname, search } = new URL(input instanceof Request ? input.url : input);
  const url = `${WIX_API}${pathname}${search}`;
  return fetch(input instanceof Request ? new Request(url, input) : url, options);
}

/**
 * A client that acts for one site. Make one for each request, from its Authorization header.
 * @param {string} token
 */
export function wixClient(token) {
  return createClient({
    auth: { getAuthHeaders: async () => ({ headers: { Authorization: token } }) },
    modules: { appInstances },
    fetch: WIX_API ? fetchFromSimulator : undefined,
  });
}
