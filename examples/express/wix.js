import { appInstances } from "@wix/app-management";
import { createClient } from "@wix/sdk";

/**
 * A client that acts for one site. Make one for each request, from its Authorization header.
 * @param {string} token
 */
export function wixClient(token) {
  return createClient({
    auth: { getAuthHeaders: async () => ({ headers: { Authorization: token } }) },
    modules: { appInstances },
  });
}
