const js = require("@eslint/js");
const globals = require("globals");

// Functions that are given to `page.evaluate` run in the browser.
module.exports = [js.configs.recommended, { languageOptions: { sourceType: "commonjs", globals: { ...globals.node, ...globals.browser } } }];
