// For all the project's JavaScript: scripts/test runs it from the top of the checkout.

import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/"] },
  js.configs.recommended,
  { files: ["**/*.{js,mjs,cjs}"], languageOptions: { globals: { ...globals.browser, ...globals.serviceworker } } },
  { files: ["{tests,examples,scripts,bench}/**/*.{js,mjs,cjs}"], languageOptions: { globals: globals.node } },
];
