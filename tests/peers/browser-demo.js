// A newcomer's way through the demo's page, whose origin is the argument.
import assert from "node:assert/strict";
import { open, pictures, withBrowser } from "./chromium.js";

const ADMIN_TOKEN = "tokenward-demo-admin";

async function assertCountdownIsOneLine(page) {
  const usual = page.viewportSize();
  await page.setViewportSize({ width: 375, height: 667 });
  const fits = await page.evaluate(() => {
    const countdown = document.querySelector(".countdown");
    countdown.textContent = "10.0 s";
    return countdown.scrollWidth <= countdown.clientWidth && countdown.clientHeight < 2 * parseFloat(getComputedStyle(countdown).fontSize);
  });
  assert.ok(fits, "the longest countdown fits on one line");
  await page.setViewportSize(usual);
}

async function visitConsole(page) {
  const link = page.getByRole("link", { name: "Open the console" });
  const redirect = await fetch(await link.evaluate((anchor) => anchor.href), { redirect: "manual" });
  assert.match(redirect.headers.get("location"), /^http:\/\/127\.0\.0\.1:\d+\/$/);
  assert.ok(!(await page.content()).includes(ADMIN_TOKEN));

  const [admin] = await Promise.all([page.context().waitForEvent("page"), link.click()]);
  await admin.waitForLoadState();
  await admin.getByLabel("Admin token").fill(ADMIN_TOKEN);
  await admin.getByRole("button", { name: "Unlock" }).click();
  await admin.locator("#sessions").getByText("mobile").waitFor();
  await admin.getByRole("button", { name: "List users" }).click();
  await admin.locator("#users").getByText(/^bob-/).waitFor();
  await pictures(admin, "console");
  await admin.close();
}

await withBrowser(async (context) => {
  const page = await open(context, process.argv[2]);
  const click = (name) => page.getByRole("button", { name, exact: true }).click();
  const sees = (text) => page.locator("#timeline").getByText(text).first().waitFor();
  const pick = async (scheme) => {
    await click(scheme);
    await sees("Phone A logged in");
  };
  const race = async () => {
    await click("Race 20 tabs");
    await sees("20 succeeded. New tokens made: 1.");
    const ids = await page.locator("#tabs .good").allTextContents();
    assert.deepEqual([ids.length, new Set(ids).size], [20, 1]);
  };
  const offered = () => page.locator("#steal:visible, #race:visible").evaluateAll((buttons) => buttons.map(({ id }) => id));
  const adminPageIs = (text) => page.locator("#admin-page").getByText(text).waitFor();

  await adminPageIs("refused (403)");
  const session = await page.locator("#role-session").textContent();
  await click("Make Bob an admin");
  await sees("now says admin");
  await adminPageIs("allowed (200)");

  assert.deepEqual(await offered(), ["race"]);
  await sees("Phone A got token 2");
  await race();
  await click("Pay (needs a code)");
  await page.locator("#code").fill(await page.locator("#message").getByText(/\d{6}/).textContent());
  await click("Confirm");
  await sees("Phone A paid");
  await click("Log in on the other phone");
  await sees("Phone A is out: session_replaced");
  await page.locator(".phone").getByText(/^[4-8]\.\d s$/).waitFor();
  await pictures(page, "demo");
  await assertCountdownIsOneLine(page);
  await visitConsole(page);

  await click("Make Bob a member");
  await sees("now says member");
  await adminPageIs("refused (403)");
  assert.equal(await page.locator("#role-session").textContent(), session);

  await pick("dual");
  await race();
  await click("Replay a stolen refresh token");
  await sees("Phone A is out: refresh_reused");
  await page.locator("#steal:disabled").waitFor();
  await pick("dual-bound");
  await race();
  await click("Replay a stolen refresh token");
  await sees("device_mismatch");
  await pick("single-blacklist");
  assert.deepEqual(await offered(), ["race"]);
  await race();
  await sees("Phone A got token 2");
  await click("Log out");
  await sees("Phone A is out: session_revoked");
  await pick("single");
  await click("Log in on the other phone");
  await sees("both phones stay in");
  assert.deepEqual(await offered(), []);
  await click("Log out");
  await sees("Phone B deleted its token. A copy of it still works");
  await page.locator(".phone").getByText("not logged in").waitFor();
  assert.doesNotMatch(await page.locator("main").textContent(), /session_revoked/);

  await page.getByRole("link", { name: "Sign in from this browser" }).click();
  await click("Cancel");
  await page.getByRole("link", { name: "Try again" }).click();
  await click("Sign in");
  await page.getByText("Welcome, alice").waitFor();
  await pictures(page, "portal");
  await click("Disable me at the provider");
  await page.getByText("Your session has ended").waitFor();
  await page.reload();
  await click("Sign in");
  await page.getByRole("link", { name: "Sign out" }).click();
  await page.getByText("You are signed out").waitFor();
});
