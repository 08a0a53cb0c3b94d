const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { steps } = require("./steps");

// A shift's work, on every page, reached only by the console's own links and buttons.
exports.operate = async (page, base) => {
  const { sees, follow, press, unfold, open, row } = steps(page);

  await page.goto(base);
  await follow("Week");
  await page.waitForURL(/range=week/);
  await page.getByRole("link", { name: /jobs are dead: receipts/ }).click();
  await follow("charge.success", row("m1-order-78"));
  await sees("no wallet for ada@example.com");
  await press("Retry", page.locator("section", { hasText: "Job of receipts" }));
  await sees("1 job will run again.");
  await unfold("Dismiss…");
  await page.getByLabel("Reason").first().fill("booked by hand");
  await press("Dismiss the job");
  await sees("booked by hand");

  await open("Failures");
  await follow("Retry these…", row("no wallet").filter({ hasText: "(default)" }));
  await press("Retry 1 job");
  await sees("1 job will run again.");

  // By keyboard alone: past the skip link, the brand and six sections to the search box.
  await page.goto(base);
  for (let stop = 0; stop < 9; stop++) await page.keyboard.press("Tab");
  await page.keyboard.type("m1-order-77");
  await page.keyboard.press("Enter");
  await page.waitForURL(/payments\?q=m1-order-77/);
  await open("Events");
  await page.getByLabel("Search").fill("m1-order-77");
  await page.getByLabel("State").selectOption("done");
  await press("Search");
  await page.waitForURL(/q=m1-order-77&state=done/);
  await follow("charge.success");
  await follow("Payment");
  await sees("Came again 2 times");
  await follow("#1");
  const [download] = await Promise.all([page.waitForEvent("download"), follow("Download")]);
  assert.match(readFileSync(await download.path(), "utf8"), /"rate":12345678901234567890\.10/);
  await unfold("Release…");
  await press("Release and run it");
  await sees("The look-alike is now this event");
  await page.goto(`${base}/events/1`);
  await unfold("Redact…");
  await press("Erase for good");
  await sees("The body has been redacted or purged.");

  await open("Refusals");
  await follow("Request 1");
  await sees("m1-order-79");
  await open("Refusals");
  const kept = page.locator("li", { hasText: "kept request for paystack · m1" });
  await unfold("Reverify…", kept);
  await press("Reverify 1 request", kept);
  await sees("Recovered 1 event.");

  await open("Consumers");
  await unfold("Pause…", row("receipts"));
  await press("Pause the consumer", row("receipts"));
  await sees("Paused. Events are still stored");
  await press("Resume", row("receipts"));
  await sees("That pause has ended.");
  await press("Restart", row("m1-payout"));
  await sees("The watch has started afresh.");
  await unfold("End…", row("m1-payout"));
  await press("End the watch", row("m1-payout"));
  await sees("The watch has ended.");
  assert.equal(await row("m1-payout").count(), 0);

  await open("Events");
  await page.getByLabel("State").selectOption("unrouted");
  await press("Search");
  await page.waitForURL(/state=unrouted/);
  await follow("left.out");
  await unfold("Replay…");
  await page.getByRole("combobox").selectOption("receipts");
  await press("Give it the event");
  await sees("Job of receipts");
};
