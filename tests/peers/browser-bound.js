// Chromium registers a key for its session and goes on working, while a copy of its cookie does not.
import assert from "node:assert/strict";
import { open, withBrowser } from "./chromium.js";
import { app, call, cookieOf, eventually, generationOf, nodes, passProvider, provider, trustFront } from "./sign-in-site.js";

// Keys in software, since the machine may have no TPM, and no limit on proofs, since cookies last seconds here.
const features = "--enable-features=DeviceBoundSessions:RefreshQuota/false,EnableBoundSessionCredentialsSoftwareKeysForManualTesting";

async function asThief(cookie, path, method = "GET") {
  const reply = await fetch(nodes[0] + path, { method, headers: { cookie: `__Host-tokenward=${cookie}` } });
  assert(!reply.headers.getSetCookie().some((line) => line.includes("=ey")), "the thief got a cookie");
  return (await reply.json()).reason;
}

await withBrowser(async (context) => {
  const page = await open(context, `${app}/page`);
  await passProvider(page);
  await eventually("the key is registered", async () => (await call(page, "/auth/sessions")).body.sessions[0].device_bound);
  await eventually("the bound cookie is there", async () => generationOf(await cookieOf(context)) > 0);

  const copy = await cookieOf(context);
  assert.equal(await asThief(copy, "/auth/renew", "POST"), "device_proof_required");
  await eventually("the copy stops working", async () => (await asThief(copy, "/api")) === "device_proof_required");

  await eventually("the browser's cookie runs out", async () => !(await cookieOf(context)));
  const refreshes = provider.refreshes;
  const replies = await Promise.all([1, 2, 3, 4, 5].map(() => call(page)));
  assert.deepEqual(replies.map(({ status }) => status), Array(5).fill(200));
  assert(generationOf(await cookieOf(context)) > generationOf(copy) && provider.refreshes > refreshes);
  assert.equal(await asThief(copy, "/api"), "device_proof_required");

  provider.isDown = true;
  await eventually("the cookie runs out again", async () => !(await cookieOf(context)));
  assert.equal((await call(page)).status, 503);
  provider.isDown = false;
  await eventually("the session goes on", async () => (await call(page)).status === 200);
}, {}, [trustFront, features]);
