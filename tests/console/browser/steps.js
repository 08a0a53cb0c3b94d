// What a person does on a page.
exports.steps = (page) => {
  const follow = (name, within = page) => within.getByRole("link", { name, exact: true }).first().click();
  return {
    follow,
    sees: (text) => page.getByText(text).first().waitFor(),
    press: (name, within = page) => within.getByRole("button", { name, exact: true }).first().click(),
    unfold: (name, within = page) => within.getByText(name, { exact: true }).first().click(),
    open: (section) => follow(section, page.getByRole("navigation", { name: "Sections" })),
    row: (text) => page.locator("tr", { hasText: text }),
    textOf: async (selector) => (await page.locator(selector).allInnerTexts()).join(" ").replace(/\s+/g, " "),
  };
};
