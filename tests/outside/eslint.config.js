import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/.venv", "**/.next", "target"] },
  js.configs.recommended,
  { languageOptions: { globals: { ...globals.node, document: "readonly", location: "readonly" } } },
  { files: ["src/**/*.js", "**/sessions/{steps,host}.js", "**/frameworks/driver.js"], languageOptions: { globals: globals.browser } },
];
