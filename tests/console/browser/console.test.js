// ../browser.rs starts the consoles that these variables name, and afterwards checks what was recorded.
const { AT_ROOT, NESTED, EMPTY, SHOPS, PASSWORD, HOSTILE_EVENT, SCREENSHOTS, CHROMIUM } = process.env;

const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { after, before, test } = require("node:test");
const { chromium } = require("playwright-core");
const { inspect } = require("./inspect");
const oncall = require("./oncall");
const { operate } = require("./operate");
const { support } = require("./support");

const EMPTY_PAGES = ",payments,comparisons,events,events/retry,erase,failures,refusals,consumers,watches,missing".split(",");

let browser;
before(async () => {
  const executablePath = execFileSync("which", [CHROMIUM ?? "chromium"], { encoding: "utf8" }).trim();
  browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
});
after(() => browser.close());

// Fails if a page breaks its own content security policy, or asks another site for anything.
async function withPage(base, options, work) {
  const context = await browser.newContext(options);
  context.setDefaultTimeout(30_000);
  const [page, faults] = [await context.newPage(), []];
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(base) || faults.push(request.url()));
  await work(page);
  assert.deepEqual(faults, []);
  await context.close();
}

test("every page fits and is accessible when it is empty", () =>
  withPage(EMPTY, {}, async (page) => {
    for (const path of EMPTY_PAGES) {
      await page.goto(`${EMPTY}/${path}`);
      await inspect(page, `empty-${path || "overview"}`, SCREENSHOTS);
    }
  }));

test("every page fits and is accessible when it is full, with long and hostile text", () =>
  withPage(AT_ROOT, {}, async (page) => {
    const visit = async (path, name = path) => {
      await page.goto(`${AT_ROOT}/${path}`);
      await inspect(page, `full-${name}`, SCREENSHOTS);
    };
    await visit("", "overview");
    for (const path of ["events", "events/retry", "failures", "refusals", "refusals/1", "consumers"]) await visit(path);
    for (const id of [1, 2, HOSTILE_EVENT]) {
      await visit(`events/${id}`);
    }
    await visit("events/1/payment", "worked-out");
    await visit("payments", "not-stored");
    await page.goto(`${AT_ROOT}/events?account=m1&since=2020-01-01`);
    await page.getByText("More filters").click();
    await inspect(page, "full-filters", SCREENSHOTS);
    await page.goto(`${AT_ROOT}/consumers`);
    await page.getByText("New pause…").click();
    await inspect(page, "full-question", SCREENSHOTS);
    await page.goto(`${AT_ROOT}/events?state=unrouted`);
    await page.getByRole("link", { name: "left.out" }).first().click();
    await page.getByText("Replay…").click();
    await inspect(page, "full-replay", SCREENSHOTS);
  }));

test("an operator works at the root, with no script", () =>
  withPage(AT_ROOT, { javaScriptEnabled: false }, (page) => operate(page, AT_ROOT)));

test("an operator works under a prefix, on a phone, behind a password", () => {
  const options = { httpCredentials: { username: "admin", password: PASSWORD }, viewport: { width: 375, height: 700 } };
  return withPage(NESTED, options, (page) => operate(page, NESTED));
});

for (const [database, origin] of Object.entries(JSON.parse(SHOPS))) {
  const step = (name, work) => test(`${name}, on ${database}`, () => withPage(origin, {}, (page) => work(page, origin)));
  // The pages look the same on both databases.
  const look = (page, name) => database === "sqlite" && inspect(page, `shop-${name}`, SCREENSHOTS);

  step("every figure of a busy overview is its list's count", oncall.figures);
  step("support learns whether each order was paid and booked", (page) => support(page, origin, look));
  step("masked values and credentials show nowhere", oncall.masks);
  step("concerns are counted, muted and ended, on a phone", oncall.concerns);
  step("failures, dismissals and pauses are as the pages say", oncall.failures);
  step("a customer is erased, and the rest is named", (page) => oncall.erasing(page, origin, () => look(page, "erase")));
  step("a long action shows its progress and its result", (page) => oncall.reverifying(page, origin, () => look(page, "progress")));
  step("a dispute and a large body have their amounts, and what cannot be masked is withheld", oncall.oddities);
  step("figures say that they are capped, and the first of many failures is found", oncall.flood);
}

test("the pages of payments fit and are accessible, with long and hostile text", () => {
  const origin = JSON.parse(SHOPS).sqlite;
  return withPage(origin, {}, async (page) => {
    await page.request.post(`${origin}/hostile`);
    for (const path of ["comparisons", "watches", "payments"]) {
      await page.goto(`${origin}/ops/${path}`);
      await inspect(page, `shop-${path}`, SCREENSHOTS);
    }
    await page.getByRole("link", { name: /script/ }).click();
    await page.waitForURL(/pay_/);
    await inspect(page, "shop-hostile", SCREENSHOTS);
  });
});
