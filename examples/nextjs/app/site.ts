// The gateway has verified the caller, and has put the site's access token in Authorization.
import { appInstances } from "@wix/app-management";
import { createClient } from "@wix/sdk";
import { headers } from "next/headers";

export type Site = { instance: string; name: string };

/** By instance id. A real app would use a database. */
export const notes: Map<string, string[]> = ((globalThis as { notes?: Map<string, string[]> }).notes ??= new Map());

/** A client that acts for the site whose token this is. */
export function wixClient(token: string) {
  return createClient({ auth: { getAuthHeaders: async () => ({ headers: { Authorization: token } }) }, modules: { appInstances } });
}

export async function currentSite(): Promise<Site> {
  const request = await headers();
  const [instance, token] = [request.get("X-Wix-Instance-Id"), request.get("Authorization")];
  if (!instance || !token) throw new Error("Open this app from the Wix dashboard.");
  const { site } = await wixClient(token).appInstances.getAppInstance();
  return { instance, name: site?.siteDisplayName ?? "" };
}
