import Link from "next/link";
import type { ReactNode } from "react";

export const metadata = { title: "Notes", icons: "data:," };

export default function Layout({ children }: { children: ReactNode }): ReactNode {
  return (
    <html lang="en">
      <body>
        <nav>
          <Link href="/">Home</Link> <Link href="/notes">Notes</Link>
        </nav>
        {children}
      </body>
    </html>
  );
}
