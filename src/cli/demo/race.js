// Many tabs ask for the next token at once. They use plain `fetch`, because the client would send only one request.
import { bearer, loginPath, post, succeed } from "./calls.js";
import { fill, make } from "./dom.js";
import { tell } from "./timeline.js";

const TABS = 20;
const DEVICE = { "X-Device-Type": "web", "X-Device-Id": "the-browser-with-many-tabs" };

/**
 * Two copies of one token can have different signatures, so tokens are compared by `jti`.
 * @param {string} token
 * @returns {string}
 */
function idOf(token) {
  return JSON.parse(atob(String(token.split(".")[1]).replaceAll("-", "+").replaceAll("_", "/"))).jti;
}

/**
 * One tab gets the next token, and calls the API with it.
 * @param {string} access
 * @param {string | null} refresh
 * @returns {Promise<{ id?: string, reason?: string }>}
 */
async function runTab(access, refresh) {
  const renewal = await (refresh
    ? fetch("/auth/token", { ...post({ grant_type: "refresh_token", refresh_token: refresh }), headers: DEVICE })
    : fetch("/auth/renew", { method: "POST", headers: { ...DEVICE, ...bearer(access) } }));
  const { access_token: next, reason } = await renewal.json();
  if (!renewal.ok) return { reason };
  const call = await fetch("/api/me", { headers: { ...DEVICE, ...bearer(next) }, cache: "no-store" });
  const answer = await call.json();
  return call.ok ? { id: idOf(next) } : { reason: answer.reason };
}

/**
 * Each race has a new login, so that many races do not reach a session's limit on refreshes.
 * @param {string} scheme
 * @param {string} user
 */
export async function raceTabs(scheme, user) {
  fill("tabs");
  const { headers } = await succeed(fetch(loginPath(scheme), { ...post({ user }), headers: DEVICE }));
  const [access, refresh] = [headers.get("X-New-Token") ?? "", headers.get("X-Refresh-Token")];
  const tabs = await Promise.all(Array.from({ length: TABS }, () => runTab(access, refresh)));

  const ids = tabs.flatMap(({ id }) => id ?? []);
  const successors = new Set(ids.filter((id) => id !== idOf(access))).size;
  fill("tabs", ...tabs.map(({ id, reason }) => make("code", `badge ${id ? "good" : "bad"}`, id?.slice(-4) ?? reason ?? "failed")));
  tell(
    ids.length === TABS && successors === 1 ? "good" : "bad",
    `${TABS} tabs asked for a new token at once. ${ids.length} succeeded. New tokens made: ${successors}.`,
  );
}
