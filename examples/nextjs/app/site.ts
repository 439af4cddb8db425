// The gateway has verified the caller, and has put the site's access token in Authorization.
import { headers } from "next/headers";

const WIX_API = process.env.WIX_API ?? "https://www.wixapis.com";

export type Site = { instance: string; name: string };

/** By instance id. A real app would use a database. */
export const notes: Map<string, string[]> = ((globalThis as { notes?: Map<string, string[]> }).notes ??= new Map());

export async function currentSite(): Promise<Site> {
  const request = await headers();
  const [instance, token] = [request.get("X-Wix-Instance-Id"), request.get("Authorization")];
  if (!instance || !token) throw new Error("Open this app from the Wix dashboard.");
  const reply = await fetch(`${WIX_API}/apps/v1/instance`, { headers: { Authorization: token }, cache: "no-store" });
  if (!reply.ok) throw new Error(`Wix answered ${reply.status}.`);
  const { site } = (await reply.json()) as { site: { siteDisplayName: string } };
  return { instance, name: site.siteDisplayName };
}
