// An operator's way through the console: its origin, the admin token, a user whose id is markup, and that user's token.
import assert from "node:assert/strict";
import { open, pictures, withBrowser } from "./chromium.js";

const [origin, adminToken, user, token] = process.argv.slice(2);

await withBrowser(async (context) => {
  const page = await open(context, origin);
  const click = (name) => page.getByRole("button", { name, exact: true }).first().click();
  const sees = (id, text) => page.locator(id).getByText(text).first().waitFor();
  page.on("dialog", (dialog) => dialog.accept());
  await page.getByLabel("Admin token").fill("wrong");
  await click("Unlock");
  await sees("#problem", "not the admin token");
  await page.getByLabel("Admin token").fill(adminToken);
  await click("Unlock");

  await click(user);
  await page.getByRole("row", { name: "mobile" }).getByRole("button").click();
  await page.getByRole("row", { name: "mobile" }).waitFor({ state: "detached" });
  await page.getByLabel("Why is this token refused?").fill(`Bearer ${token}`);
  await click("Explain");
  await sees("#finding", "session_revoked");
  await sees("#finding pre", "<script>");
  await click("Make a new key");
  await sees("#keys", "published");
  assert.equal(await page.locator("#rate div").count(), 30);
  assert.equal(await page.locator("main img, main script").count(), 0);
  await pictures(page, "console-markup");

  await page.getByRole("row", { name: "published" }).getByRole("button").click();
  await page.getByRole("row", { name: "published" }).waitFor({ state: "detached" });
  await click("End all");
  await sees("#sessions", `${user} has no live session`);
  assert.equal(await page.evaluate(() => localStorage.length + sessionStorage.length + document.cookie.length), 0);
});
