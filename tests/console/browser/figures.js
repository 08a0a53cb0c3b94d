const assert = require("node:assert/strict");

// The rows of the list at this address, over all its pages. Refusals are summed, so their rows say how many each is.
async function rowsOf(page, address) {
  await page.goto(address);
  if (address.includes("/refusals")) {
    return (await page.locator("td[data-label=Requests]").allInnerTexts()).reduce((sum, text) => sum + Number(text), 0);
  }
  const [rows, next] = [await page.locator("table.listed tbody tr").count(), page.locator("a[rel=next]")];
  return rows + ((await next.count()) ? await rowsOf(page, await next.evaluate((link) => link.href)) : 0);
}

// Follows each link that begins with or holds a figure, compares that with its list, and gives the lists' paths.
exports.followFigures = async (page, address) => {
  await page.goto(address);
  const links = await page.$$eval("main a[href]", (all) =>
    all.filter((link) => !link.querySelector("time")).map((link) => [link.textContent, link.href]),
  );
  const followed = [];
  for (const [text, href] of links) {
    const figure = text.match(/(?:^|\s)(\d[\d,]*)(?:\s|$)/)?.[1].replaceAll(",", "");
    if (figure === undefined) continue;
    assert.equal(await rowsOf(page, href), Number(figure), `"${text}" leads to ${href}`);
    followed.push(new URL(href).pathname.split("/").pop());
  }
  return followed;
};
