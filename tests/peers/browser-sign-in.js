// A person with five tabs, from the first sign-in to the day that the provider disables them.
import assert from "node:assert/strict";
import { open, pictures, withBrowser } from "./chromium.js";
import { app, call, cookieOf, eventually, generationOf, login, passProvider, provider, trustFront } from "./sign-in-site.js";

const links = [1, 2, 3, 4, 5].map((tab) => `${app}/page?tab=${tab}&q=a%26b`);
const shows = (page, title) => page.getByRole("heading", { name: title }).waitFor();

await withBrowser(async (context) => {
  const tabs = await Promise.all(links.map((link) => open(context, link)));
  const [first, ...others] = tabs;
  const statuses = async () => (await Promise.all(tabs.map((tab) => call(tab)))).map(({ status }) => status);
  const assertOneSessionAndDeepLinks = async () => {
    assert.deepEqual(tabs.map((tab) => tab.url()), links);
    assert.deepEqual(await statuses(), Array(5).fill(200));
    assert.equal((await call(first, "/auth/sessions")).body.sessions.length, 1);
  };
  await passProvider(first);
  await Promise.all(others.map(passProvider));
  await assertOneSessionAndDeepLinks();
  assert.equal((await call(first, "/auth/me")).body.claims.email, "ann@example.com");

  // The provider knows the user now, so all five come back at the same moment.
  await first.evaluate(() => fetch("/auth/logout", { method: "POST" }));
  await context.clearCookies({ domain: "app.test" });
  await Promise.all(tabs.map((tab) => tab.reload()));
  await Promise.all(tabs.map(passProvider));
  await assertOneSessionAndDeepLinks();

  const renewal = async () => {
    const before = generationOf(await cookieOf(context));
    await eventually("a renewal", async () => {
      assert.deepEqual(await statuses(), Array(5).fill(200));
      return generationOf(await cookieOf(context)) > before;
    });
    return { generation: generationOf(await cookieOf(context)), refreshes: provider.refreshes };
  };
  const start = await renewal();
  await renewal();
  await renewal();
  const end = await renewal();
  assert.equal(end.refreshes - start.refreshes, end.generation - start.generation);

  provider.isDown = true;
  await eventually("the outage shows", async () => {
    const seen = await statuses();
    assert(seen.every((status) => [200, 503].includes(status)), String(seen));
    return seen.includes(503);
  });
  const spare = await open(context, links[0]);
  await shows(spare, "Try again in a moment");
  await pictures(spare, "outage");
  provider.isDown = false;
  await eventually("the session goes on", async () => (await call(first)).status === 200);

  await spare.goto(`${app}/admin`);
  await shows(spare, "Not allowed");
  await pictures(spare, "not-allowed");

  const laptop = await context.browser().newContext();
  const onLaptop = await open(laptop, links[0]);
  await onLaptop.getByText("Cancel").click();
  await shows(onLaptop, "Sign-in failed");
  await pictures(onLaptop, "sign-in-failed");
  await onLaptop.getByRole("link", { name: "Try again" }).click();
  await onLaptop.waitForURL(`${login}/**`);
  await passProvider(onLaptop);
  await eventually("the first browser is replaced", async () => (await call(first)).body.reason === "session_replaced");
  await first.reload();
  await shows(first, "Signed in on another device");
  await pictures(first, "replaced");

  await onLaptop.goto(`${app}/auth/sign-out?rd=/auth/sign-out`);
  await passProvider(onLaptop);
  await shows(onLaptop, "You are signed out");
  await pictures(onLaptop, "signed-out");
  await onLaptop.goto(links[0]);
  await onLaptop.locator("[name=password]").waitFor();

  await first.getByRole("link", { name: "Sign in here again" }).click();
  await first.waitForURL(`${login}/**`);
  await passProvider(first);
  assert.equal((await call(first)).status, 200);
  provider.isUserDisabled = true;
  await eventually("the user is signed out", async () => (await call(first)).body.reason === "session_revoked");
  await first.reload();
  assert(first.url().startsWith(login));
}, {}, [trustFront]);
