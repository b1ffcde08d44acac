// The console's tools for many users: its origin, the admin token, and a user whose id is markup.
import assert from "node:assert/strict";
import { open, pictures, withBrowser } from "./chromium.js";

const [origin, adminToken, user] = process.argv.slice(2);

await withBrowser(async (context) => {
  const page = await open(context, origin);
  const click = (name) => page.getByRole("button", { name, exact: true }).first().click();
  const sees = (id, text) => page.locator(id).getByText(text).first().waitFor();
  page.on("dialog", (dialog) => dialog.accept());
  await page.getByLabel("Admin token").fill(adminToken);
  await click("Unlock");

  await click("List users");
  await click(user);
  await click("Suspend");
  await sees("#sessions", `${user} is suspended until you resume them`);
  await page.getByLabel("Why is this token refused?").fill("an-opaque-token");
  await click("Explain");
  await sees("#finding pre", "introspection_url");
  assert.equal(await page.locator("main img, main script").count(), 0);
  await pictures(page, "operator");
  await click("Resume");
  await sees("#sessions", `${user} has no live session`);

  await page.getByLabel("End all sessions of").selectOption("all");
  await click("End sessions");
  await sees("#revoked-many", "sessions of everyone");
  await click("List users");
  await sees("#users", "No user has a live session");
});
