// A newcomer's way through the demo's page, whose origin is the argument.
import { open, picture, withBrowser } from "./chromium.js";

await withBrowser(async (context) => {
  const page = await open(context, process.argv[2]);
  const click = (name) => page.getByRole("button", { name, exact: true }).click();
  const sees = (text) => page.locator("#timeline").getByText(text).first().waitFor();
  const pick = async (scheme) => {
    await click(scheme);
    await sees("Phone A logged in");
  };
  await sees("Phone A got token 2");
  await click("Pay, which needs a step-up");
  await page.locator("#code").fill(await page.locator("#message").getByText(/\d{6}/).textContent());
  await click("Confirm");
  await sees("Phone A paid");
  await click("Log in on the other phone");
  await sees("Phone A is out: session_replaced");
  await page.locator(".phone").getByText(/^[4-8]\.\d s$/).waitFor();
  await picture(page, "demo");

  await pick("dual");
  await click("Replay a stolen refresh token");
  await sees("Phone A is out: refresh_reused");
  await pick("dual-bound");
  await click("Replay a stolen refresh token");
  await sees("device_mismatch");
  await pick("single-blacklist");
  await sees("Phone A got token 2");
  await click("Log out");
  await sees("Phone A is out: session_revoked");
  await pick("single");
  await click("Log in on the other phone");
  await sees("both phones stay in");

  await page.getByRole("link", { name: "Sign in from this browser" }).click();
  await click("Cancel");
  await page.getByRole("link", { name: "Try again" }).click();
  await click("Sign in");
  await page.getByText("Welcome, alice").waitFor();
  await picture(page, "portal");
  await click("Disable me at the provider");
  await page.getByText("Your session has ended").waitFor();
  await page.reload();
  await click("Sign in");
  await page.getByRole("link", { name: "Sign out" }).click();
  await page.getByText("You are signed out").waitFor();
});
