import type { NextConfig } from "next";

const onlyInWix = { key: "Content-Security-Policy", value: "frame-ancestors https://*.wix.com" };

export default {
  headers: async () => [{ source: "/dashboard", headers: [onlyInWix] }],
} satisfies NextConfig;
