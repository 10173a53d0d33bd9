import { createRequire } from "node:module";

const installed = createRequire(new URL("../target/node/", import.meta.url));

// The type checker knows the browser's globals, and reports unknown names itself.
export default [installed("@eslint/js").configs.recommended, { rules: { "no-undef": "off" } }];
