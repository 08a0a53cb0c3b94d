const assert = require("node:assert/strict");
const { followFigures } = require("./figures");
const { steps } = require("./steps");

const CUSTOMER = "grace@example.com";

// Each of these works on the troubles of ../shop.rs, in this order.
exports.figures = async (page, origin) => {
  const lists = await followFigures(page, `${origin}/ops/`);
  assert.deepEqual([...new Set(lists)].sort(), ["comparisons", "events", "payments", "refusals", "watches"]);
  assert.ok(lists.length >= 13, `${lists}`);
  assert.equal((await followFigures(page, `${origin}/ops/failures`)).length, 4);
  assert.equal((await followFigures(page, `${origin}/ops/consumers`)).length, 3);
};

exports.concerns = async (page, origin) => {
  const { sees, follow, press, unfold, textOf } = steps(page);
  const concern = (text) => page.locator(".concerns li", { hasText: text });
  const count = async () => parseInt(await textOf("#attention"));
  await page.setViewportSize({ width: 375, height: 568 });
  await page.goto(`${origin}/ops/`);
  const [all, heading] = [await count(), await page.locator("#attention").boundingBox()];
  assert.equal(await page.locator(".concerns li").count(), all);
  assert.ok(heading.y + heading.height < 568);

  await unfold("Mute…", concern("given up"));
  await concern("given up").getByLabel("Reason").fill("the depot is asked");
  await press("Mute it", concern("given up"));
  await sees("the depot is asked");
  assert.equal(await count(), all - 1);
  await press("Unmute");
  await sees("Unmuted.");
  assert.equal(await count(), all);

  await concern("look-alike").getByRole("link").click();
  await follow("charge.success");
  await unfold("Release…");
  await press("Release and run it");
  await sees("The look-alike is now this event");
  await page.goto(`${origin}/ops/`);
  assert.equal(await concern("look-alike").count(), 0);
  await page.setViewportSize({ width: 1280, height: 800 });
};

exports.masks = async (page, origin) => {
  const { follow, sees } = steps(page);
  const hides = async (...values) => {
    const html = await page.content();
    for (const value of values) assert.ok(!html.includes(value), `${value} is on ${page.url()}`);
  };
  await page.goto(`${origin}/ops/events?q=order-78&lookalikes=true`);
  await follow("charge.success");
  await sees(CUSTOMER);
  await hides("AUTH_madeup");
  await page.goto(page.url().replace("/ops/", "/masked/"));
  await sees("/data/receipt_email");
  await hides("grace", "AUTH_madeup");
  await page.goto(`${origin}/masked/events?event=parcel.1`);
  await follow("parcel.1");
  await sees("Answered 422");
  await hides("grace");
};

exports.failures = async (page, origin) => {
  const { sees, follow, press, unfold, open, row, textOf } = steps(page);
  await page.goto(`${origin}/ops/failures`);
  assert.match(await row("answered 422: no such sku").innerText(), /3 dead/);
  assert.match(await row("answered 500: the warehouse is offline").innerText(), /2 dead/);
  await row("answered 422").locator("a:has(time)").click();
  await page.getByRole("heading", { name: "parcel.1" }).waitFor();

  // It came two days ago, and failed today. The other consumer has another error.
  await page.goto(`${origin}/ops/events?state=failing&consumer=hooks`);
  await follow("Today");
  await sees("Failed since");
  assert.match(await row("parcel.0").locator(".error").innerText(), /^hooks: the destination answered 500/);
  await page.goto(`${origin}/ops/events?state=failing&consumer=Audit`);
  assert.equal(await row("parcel.0").locator(".error").innerText(), "audit: no auditor");

  const succeeded = async () => {
    await page.goto(`${origin}/ops/`);
    return page.locator(".totals li", { hasText: "Jobs succeeded" }).innerText();
  };
  await page.request.post(`${origin}/work`);
  const before = await succeeded();

  // One of the three fails anew while the question is open.
  await open("Failures");
  await follow("Dismiss…", row("answered 422"));
  await sees("Dismiss 3 jobs?");
  const other = await page.context().newPage();
  await other.goto(`${origin}/ops/events?event=parcel.1`);
  await steps(other).follow("parcel.1");
  await steps(other).press("Retry", other.locator("section", { hasText: "Job of hooks" }));
  await steps(other).sees("1 job will run again.");
  await other.close();
  await page.request.post(`${origin}/work`);
  await page.getByLabel("Reason").fill("withdrawn from sale");
  await press("Dismiss 3 jobs");
  await sees("Dismissed 2 jobs. Left alone, having changed since you looked: 1 job.");
  await page.goto(`${origin}/ops/events?consumer=hooks`);
  await page.getByLabel("State").selectOption("dismissed");
  await press("Search");
  await sees("Dismissed by ada: “withdrawn from sale”");
  assert.equal(await textOf(".count"), "2 events");
  await page.goto(`${origin}/ops/events?consumer=hooks&state=done`);
  await sees("No event matches");
  assert.equal(await succeeded(), before);

  const pause = async (account) => {
    await page.goto(`${origin}/ops/consumers`);
    await unfold("New pause…");
    await page.getByLabel("Provider").selectOption("depot");
    await page.getByLabel("Account").fill(account);
    await press("Pause these jobs");
  };
  await pause("m2");
  await sees("No such name");
  // That account is another provider's.
  await pause("till");
  await sees("No such name");
  await pause("M1 ");
  await sees("provider depot, account m1");
  assert.match(await row("hooks").innerText(), /Partly paused/);
  assert.doesNotMatch(await row("receipts").innerText(), /paused/i);
  await unfold("Pause…", row("receipts"));
  await press("Pause the consumer", row("receipts"));
  await press("Resume", row("receipts"));
  await sees("That pause has ended.");
  assert.equal(await page.getByText("still held").count(), 0);
  await unfold("Pause…", row("hooks"));
  await press("Pause the consumer", row("hooks"));
  await press("Resume", row("hooks"));
  await sees("still held by the pause of provider depot, account m1");

  await open("Failures");
  await follow("Retry these…", row("answered 500"));
  await press("Retry 2 jobs");
  await sees("2 jobs will run again.");
  await follow("parcel.0");
  await sees("Held: paused (provider depot, account m1).");
  assert.equal(await page.getByText("Due ").count(), 0);
};

exports.reverifying = async (page, origin, inspect) => {
  const { sees, follow, press, unfold, open } = steps(page);
  await page.goto(`${origin}/ops/refusals`);
  await unfold("Reverify…");
  await press("Reverify 12 requests");
  await sees("5 of 12");
  await open("Overview");
  // The page must hold still while it is inspected.
  await page.route("**/tasks/*", async (route) => {
    const response = await route.fetch();
    const headers = Object.entries(response.headers()).filter(([name]) => name !== "refresh");
    await route.fulfill({ response, headers: Object.fromEntries(headers) });
  });
  await follow("See its progress");
  await inspect();
  await page.unroute("**/tasks/*");
  await page.reload();
  await sees("5 of 12");
  await page.request.post(`${origin}/open-the-gate`);
  await sees("Recovered 11 events. Known already: 0. Kept as look-alikes: 1.");
  await follow("Look at them");
  await sees("order-110");
};

exports.erasing = async (page, origin, inspect) => {
  const { sees, follow, press, open, textOf } = steps(page);
  const find = async () => {
    await open("Events");
    await follow("Erase a customer…");
    await page.getByLabel("What names the customer").fill(CUSTOMER.toUpperCase());
    await press("Find the customer");
    await sees("Find another");
  };
  await page.goto(`${origin}/masked/`);
  await find();
  assert.match(await textOf(".confirm"), /can be erased from \d+ events?, 2 kept refusals/);
  await inspect();
  await press("Erase for good");
  await sees("Erased from");
  assert.ok(!page.url().toLowerCase().includes("grace"));
  // The parcels' jobs are unfinished.
  assert.equal(await page.locator(".uptakes li:has(a)").count(), 5);
  await find();
  await sees("None of what was found can be erased now.");
  // The provider sends an erased body again.
  await page.request.post(`${origin}/resend`);
  await page.goto(`${origin}/ops/events?q=${CUSTOMER}&in=bodies`);
  assert.equal(await textOf(".count"), "5 events");
  await page.goto(`${origin}/ops/events?lookalikes=true`);
  await sees("No event matches");
};

exports.oddities = async (page, origin) => {
  const { sees, follow, textOf } = steps(page);
  const amountsOf = async (order) => {
    await page.goto(`${origin}/ops/payments?q=${order}`);
    await follow(order);
    await sees("Has each consumer taken it?");
    return textOf(".amounts");
  };
  await page.request.post(`${origin}/oddities`);
  assert.match(await amountsOf("order-91"), /Paid 60.00 USD Refunded 0.00 USD Disputed 60.00 USD Left 60.00 USD/);
  assert.match(await amountsOf("order-92"), /Paid 2,500.00 NGN/);

  await page.goto(`${origin}/masked/events?provider=Courier%20`);
  await follow("note.left");
  await sees("The body is withheld");
  assert.ok(!(await page.content()).includes("zoe@"));
};

exports.flood = async (page, origin) => {
  const { sees, row } = steps(page);
  await page.request.post(`${origin}/flood`);
  await page.goto(`${origin}/ops/`);
  await sees("1000 or more jobs are dead: sluice");
  await row("sluice").getByRole("link", { name: "1,000+" }).click();
  await sees("1,000+ events");
  await page.goto(`${origin}/ops/failures`);
  assert.doesNotMatch(await row("the sluice is shut").innerText(), /or earlier/);
  await row("the sluice is shut").locator("a:has(time)").click();
  await page.getByRole("heading", { name: "flood.first" }).waitFor();
};
