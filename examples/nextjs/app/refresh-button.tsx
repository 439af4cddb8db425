"use client";
import { useRouter } from "next/navigation";
import { type ReactNode, useEffect, useState } from "react";

/** It is enabled once the page has hydrated. */
export function RefreshButton(): ReactNode {
  const [hydrated, setHydrated] = useState(false);
  useEffect(() => setHydrated(true), []);
  return (
    <button disabled={!hydrated} onClick={useRouter().refresh}>
      Refresh
    </button>
  );
}
