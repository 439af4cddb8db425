import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/.venv", "target"] },
  js.configs.recommended,
  { languageOptions: { globals: { ...globals.node, document: "readonly" } } },
];
