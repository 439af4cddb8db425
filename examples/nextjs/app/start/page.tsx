import { redirect } from "next/navigation";

export const dynamic = "force-dynamic";

/** The dashboard URL that Wix is given. Like many apps' first page, it only redirects. */
export default function Start(): never {
  redirect("/");
}
