// The page sent its user's token. The gateway has verified that, and has put the app's own in its place.
import { wixClient } from "../../site";

type Contacts = { contacts: { info?: { name?: { first?: string } } }[] };

export async function GET(request: Request): Promise<Response> {
  const wix = wixClient(request.headers.get("Authorization") ?? "");
  const reply = await wix.fetchWithAuth("https://www.wixapis.com/contacts/v4/contacts");
  if (!reply.ok) return new Response(null, { status: 502 });
  const { contacts } = (await reply.json()) as Contacts;
  return Response.json(contacts.map((contact) => contact.info?.name?.first ?? "No name"));
}
