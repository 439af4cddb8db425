"use client";
// A dashboard page as Wix's guides write one. Nothing here knows of the gateway or of the simulator.
import { appInstances } from "@wix/app-management";
import { dashboard } from "@wix/dashboard";
import { createClient } from "@wix/sdk";
import { type ReactNode, useEffect, useState } from "react";

const connect = () => createClient({ host: dashboard.host(), auth: dashboard.auth(), modules: { dashboard, appInstances } });

export default function Contacts(): ReactNode {
  const [wix, setWix] = useState<ReturnType<typeof connect>>();
  const [site, setSite] = useState("");
  const [contacts, setContacts] = useState<string[]>([]);

  // The host is the page around this frame, so the client is made only in the browser.
  useEffect(() => {
    const client = connect();
    setWix(client);
    client.dashboard.setPageTitle("Contacts");
    client.appInstances.getAppInstance().then(({ site }) => setSite(site?.siteDisplayName ?? ""));
  }, []);

  async function load(): Promise<void> {
    if (!wix) return;
    const reply = await wix.fetchWithAuth("/api/contacts");
    if (!reply.ok) return void wix.dashboard.showToast({ type: "error", message: "The contacts could not be loaded." });
    const names: string[] = await reply.json();
    setContacts(names);
    wix.dashboard.showToast({ type: "success", message: `Loaded ${names.length} contacts.` });
  }

  return (
    <main>
      <h1>Contacts of {site}</h1>
      <button disabled={!wix} onClick={load}>
        Load the contacts
      </button>
      <ul>{contacts.map((name, index) => <li key={index}>{name}</li>)}</ul>
    </main>
  );
}
