const assert = require("node:assert/strict");
const { steps } = require("./steps");

// Support's questions about the orders of ../shop.rs.
exports.support = async (page, origin, look) => {
  const { sees, follow, press, unfold, open, row, textOf } = steps(page);
  const find = async (text, order = text) => {
    await page.goto(`${origin}/ops/`);
    await page.getByRole("searchbox").fill(text);
    await page.keyboard.press("Enter");
    await page.waitForURL(/payments\?q=/);
    assert.equal(await textOf(".count"), "1 payment");
    await follow(order);
    await sees("Has each consumer taken it?");
  };
  const orders = async (view) => {
    await follow(view);
    await page.locator("[aria-current=true]", { hasText: view }).waitFor();
    return (await page.locator(".payments .lead a").allInnerTexts()).sort();
  };

  const refunded = "Expected 100.00 USD Paid 100.00 USD Refunded 20.00 USD Disputed 0.00 USD Left 80.00 USD";
  await find("order-77");
  assert.equal(await textOf("h1"), "order-77 Partly refunded");
  assert.equal(await textOf(".amounts"), refunded);
  assert.match(await textOf(".uptakes"), /^Taken ledger .* Taken receipts /);
  assert.equal(await textOf(".timeline .money"), "Charge +100.00 USD Refund -20.00 USD");
  await look(page, "refunded");
  const [address, intent] = [page.url(), await textOf(".over .mono")];
  await page.locator(".event a").last().click();
  await follow("Payment");
  await page.waitForURL(address);
  await find(intent.replace("pi_", "ch_"), "order-77");

  await page.request.post(`${origin}/purge`);
  await page.reload();
  assert.equal(await textOf(".amounts"), refunded);
  assert.equal(await textOf(".timeline .money"), "Charge +100.00 USD Refund -20.00 USD");
  await page.goto(`${origin}/ops/events?q=order-77&consumer=receipts`);
  await sees("20.00 USD");

  await find("order-78");
  assert.equal(await textOf("h1"), "order-78 Refunded");
  assert.equal(await textOf(".event:has(.badge:text-is('Late')) .what"), "refund.pending");

  await find("order-79");
  assert.equal(await textOf("h1"), "order-79 Failed");
  assert.match(await textOf(".amounts"), /Paid 0.00 EUR .* Left 0.00 EUR/);
  assert.match(await textOf(".uptakes"), /^Told ledger/);

  await find("order-80");
  assert.match(await textOf(".uptakes"), /^Not taken ledger It has handled 0 of 1 change. One is dead/);
  await sees("the books are closed");

  await open("Payments");
  assert.deepEqual(await orders("Open"), ["order-82", "order-83", "order-84"]);
  assert.deepEqual(await orders("Overdue"), ["order-82"]);
  assert.deepEqual(await orders("Needing attention"), ["order-81", "order-82", "order-83"]);
  assert.equal((await orders("All")).length, 8);
  const totals = async (currency) => (await row(`${currency} charges`).locator(".number").allInnerTexts()).join(" ");
  assert.equal(await totals("NGN"), "7,500.00 NGN 2,500.00 NGN 0.00 NGN 0.00 NGN 5,000.00 NGN");

  await follow("order-81");
  await sees("Has each consumer taken it?");
  assert.equal(await textOf("h1"), "order-81 Unconfirmed");
  await unfold("Accept…");
  await sees("Charge +2,500.00 NGN");
  await look(page, "unconfirmed");
  await page.getByLabel("Reason").fill("seen in the dashboard");
  await press("Accept the payment");
  await sees("seen in the dashboard");
  assert.equal(await textOf("h1"), "order-81 Paid");
  assert.match(await textOf(".uptakes"), /^Not yet ledger/);
  await page.request.post(`${origin}/work`);
  await page.reload();
  assert.match(await textOf(".uptakes"), /^Taken ledger/);

  await open("Payments");
  await sees("1 difference");
  await follow("paystack · m1");
  await row("Missing here").waitFor();
  await row("7,550.00 NGN").waitFor();
};
