import { redirect } from "next/navigation";
import type { ReactNode } from "react";
import { currentSite, notes } from "../site";

async function save(form: FormData): Promise<void> {
  "use server";
  const { instance, name } = await currentSite();
  notes.set(instance, [...(notes.get(instance) ?? []), `${name}: ${form.get("note")}`]);
  redirect("/");
}

export default async function Notes(): Promise<ReactNode> {
  const { instance } = await currentSite();
  return (
    <form action={save}>
      <h1>Notes</h1>
      <code id="instance">{instance}</code>
      <input name="note" aria-label="Note" />
      <button>Save</button>
    </form>
  );
}
