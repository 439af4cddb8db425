import type { ReactNode } from "react";
import { RefreshButton } from "./refresh-button";
import { currentSite, notes } from "./site";

export default async function Dashboard(): Promise<ReactNode> {
  const { instance, name } = await currentSite();
  return (
    <main>
      <h1>Dashboard of {name}</h1>
      <code id="instance">{instance}</code>
      <ul>{notes.get(instance)?.map((note, index) => <li key={index}>{note}</li>)}</ul>
      <RefreshButton />
    </main>
  );
}
