// The operator's console: a view of the admin API.
import { fill, find, handle, make } from "./dom.js";

/** @typedef {{ session_id: string, policy: string, device_type: string, device_bound: boolean, logged_in_at: string, last_active_at: string, refreshes: number, expires_at: string }} Session */
/** @typedef {{ kid: string, algorithm: string, state: string, source: string, signs_from?: string, verifies_until?: string }} Key */
/** @typedef {{ since: string, refreshers: { subject: string, refreshes: number }[], rate: { minute: string, refreshes: number }[] }} Refreshes */

const POLL = 5000;
let adminToken = "";
let shownUser = "";

/**
 * @param {string} method
 * @param {string[]} path
 * @param {object} [body]
 * @param {string} [query]
 */
async function call(method, path, body, query = "") {
  const headers = { Authorization: `Bearer ${adminToken}` };
  const response = await fetch(`v1/${path.map(encodeURIComponent).join("/")}${query}`, { method, headers, body: JSON.stringify(body) });
  const answer = response.status === 204 ? {} : await response.json();
  if (response.ok) return answer;
  throw new Error(answer.reason === "admin_unauthorized" ? "That is not the admin token." : answer.error_description);
}

/** @param {string | undefined} time */
function when(time) {
  return time ? new Date(time).toLocaleString(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" }) : "";
}

/**
 * @param {string[]} headings
 * @param {(Node | string)[][]} rows
 */
function table(headings, rows) {
  const head = make("tr", "headings", ...headings.map((heading) => make("th", "", heading)));
  const labelled = (/** @type {Node | string} */ content, /** @type {number} */ column) => {
    const cell = make("td", "", content);
    // A narrow screen shows the heading beside each cell.
    cell.dataset.heading = headings[column];
    return cell;
  };
  return make("table", "", head, ...rows.map((cells) => make("tr", "", ...cells.map(labelled))));
}

/**
 * @param {"width" | "height"} side
 * @param {number} share
 */
function bar(side, share) {
  const element = make("div", "");
  element.style[side] = `${100 * share}%`;
  return element;
}

async function showRefreshes() {
  /** @type {Refreshes} */
  const { since, refreshers, rate } = await call("GET", ["refreshers"]);
  const [peak, top] = [Math.max(...rate.map((minute) => minute.refreshes)), refreshers.slice(0, 7)];
  const columns = rate.map(({ minute, refreshes }) =>
    Object.assign(bar("height", refreshes / (peak || 1)), { title: `${when(minute)}: ${refreshes}` }),
  );
  const ranking = top.flatMap(({ subject, refreshes }) => [
    handle(make("button", "", subject), () => showUser(subject)),
    make("div", "meter", bar("width", refreshes / (top[0]?.refreshes ?? 1))),
    make("span", "mono", String(refreshes)),
  ]);
  fill("rate", ...columns);
  fill("peak", `highest: ${peak}`);
  fill("since", `since ${when(since)}`);
  fill("refreshers", ...(ranking.length ? ranking : [make("p", "soft wide", "Nobody has refreshed on this node yet.")]));
}

/** @param {string} subject */
async function showUser(subject) {
  /** @type {{ sessions: Session[], suspension?: { until?: string } }} */
  const { sessions, suspension } = await call("GET", ["users", subject, "sessions"]);
  const end = (/** @type {string} */ id) => call("DELETE", ["users", subject, "sessions", id]).finally(() => showUser(subject));
  const rows = sessions.map((session) => [
    make("span", "badge good", session.device_type),
    make("span", "", session.policy, ...(session.device_bound ? [" ", make("span", "badge", "device-bound")] : [])),
    make("code", "", session.session_id),
    when(session.logged_in_at),
    when(session.last_active_at),
    String(session.refreshes),
    when(session.expires_at),
    handle(make("button", "bad", "End"), () => end(session.session_id)),
  ]);
  const headings = ["Device", "Policy", "Session", "Logged in", "Last seen (about)", "Refreshes", "Ends if not used", ""];
  shownUser = find("subject", HTMLInputElement).value = subject;
  find("end-all", HTMLElement).hidden = false;
  find("suspend", HTMLElement).hidden = Boolean(suspension);
  find("resume", HTMLElement).hidden = !suspension;
  const state = suspension ? `is suspended until ${when(suspension.until) || "you resume them"}` : "has no live session";
  fill("sessions", rows.length ? table(headings, rows) : make("p", "soft", `${subject} ${state}.`));
}

async function showUsers(cursor = "") {
  /** @type {{ users: { subject: string, device_types: string[], last_active_at: string }[], next: string | null }} */
  const { users, next } = await call("GET", ["users"], undefined, `?cursor=${encodeURIComponent(cursor)}`);
  const rows = users.map((user) => [
    handle(make("button", "", user.subject), () => showUser(user.subject)),
    user.device_types.join(", "),
    when(user.last_active_at),
  ]);
  const nobody = make("p", "soft", next || cursor ? "Nobody on this page has a live session." : "No user has a live session.");
  const more = next ? handle(make("button", "", "Next page"), () => showUsers(next)) : "";
  fill("users", rows.length ? table(["User", "Devices", "Last seen (about)"], rows) : nobody, more);
}

async function revokeMany() {
  const [kind, name] = [find("whose", HTMLSelectElement).value, find("whose-name", HTMLInputElement).value.trim()];
  const whose = kind === "all" ? "everyone" : `the ${kind} ${name}`;
  if (!confirm(`End every session and token of ${whose}?`)) return;
  const { revoked_up_to: time } = await call("POST", ["sessions", "revoke"], { [kind]: kind === "all" || name });
  fill("revoked-many", `The sessions of ${whose} up to ${when(time)} have ended.`);
}

async function showKeys() {
  /** @type {{ keys: Key[] }} */
  const { keys } = await call("GET", ["keys"]);
  const remove = async (/** @type {string} */ kid) => {
    if (!confirm(`Delete ${kid}? Every token that it signed is refused at once.`)) return;
    await call("DELETE", ["keys", kid]).finally(showKeys);
  };
  const rows = keys.map((key) => [
    make("code", "", key.kid),
    key.algorithm,
    make("span", `badge ${{ signing: "good", published: "warn" }[key.state] ?? ""}`, key.state),
    key.state === "verifying" && key.verifies_until ? `to ${when(key.verifies_until)}` : when(key.signs_from),
    key.source === "generated" ? handle(make("button", "bad", "Delete"), () => remove(key.kid)) : "in the config",
  ]);
  fill("keys", table(["Key", "Algorithm", "State", "From", ""], rows));
}

async function explainToken() {
  const token = find("token", HTMLTextAreaElement).value.trim().split(/\s+/).pop();
  const { accepted, reason, description, genuine, subject, claims, signature, advice } = await call("POST", ["tokens", "inspect"], { token });
  const verdict = make("span", `badge ${accepted ? "good" : "bad"}`, accepted ? "accepted" : reason);
  const owner = genuine ? handle(make("button", "", `Devices of ${subject}`), () => showUser(subject)) : "";
  const doubt = signature === "good" ? "The signature is good." : "No known key signed this token, so do not trust its claims.";
  const caution = genuine || !claims ? "" : make("p", "soft", doubt);
  const help = advice.map((/** @type {{ cause: string, table: string | null, line: string | null }} */ { cause, table, line }) =>
    make("div", "", make("p", "", `Help: ${cause}.`), line ? make("pre", "", `${table}\n${line}`) : ""),
  );
  const content = claims ? make("pre", "", JSON.stringify(claims, null, 2)) : "";
  fill("finding", make("p", "", verdict, ` ${description}`), caution, ...help, content, make("div", "row", owner));
}

const refresh = () => Promise.all([showRefreshes(), showKeys()]);

handle(find("unlock", HTMLFormElement), async () => {
  const field = find("admin-token", HTMLInputElement);
  adminToken = field.value.trim();
  await refresh();
  field.value = "";
  for (const id of ["unlock", "panels", "lock"]) find(id, HTMLElement).hidden = id === "unlock";
  setInterval(() => refresh().catch((error) => fill("problem", error.message)), POLL);
  // The demo's link names its user.
  const linkedUser = new URLSearchParams(location.hash.slice(1)).get("user");
  if (linkedUser) await showUser(linkedUser);
});
handle(find("lock", HTMLElement), () => location.reload());
handle(find("search", HTMLFormElement), () => showUser(find("subject", HTMLInputElement).value));
handle(find("inspect", HTMLFormElement), explainToken);
handle(find("rotate", HTMLElement), () => call("POST", ["keys", "rotate"]).then(showKeys));
handle(find("end-all", HTMLElement), async () => {
  if (!confirm(`End every session and token of ${shownUser}?`)) return;
  await call("DELETE", ["users", shownUser, "sessions"]).finally(() => showUser(shownUser));
});

handle(find("suspend", HTMLElement), async () => {
  if (!confirm(`End the sessions of ${shownUser}, and refuse their logins until you resume them?`)) return;
  await call("PUT", ["users", shownUser, "suspension"]).finally(() => showUser(shownUser));
});
handle(find("resume", HTMLElement), () => call("DELETE", ["users", shownUser, "suspension"]).finally(() => showUser(shownUser)));
handle(find("list-users", HTMLElement), () => showUsers());
handle(find("revoke-many", HTMLFormElement), revokeMany);
