// A fetch that keeps a Tokenward session alive. `make lint` checks that client.d.ts follows from this file.

/**
 * @typedef {object} Options
 * @property {string} [origin] The gateway. Tokens go nowhere else. Default: the page's origin.
 * @property {string} [authPrefix] The gateway's `server.auth_prefix`. Default: `/auth`.
 * @property {string} [deviceType] Sent as `X-Device-Type`.
 * @property {Pick<Storage, "getItem" | "setItem">} [storage] Default: `localStorage`, which tabs share, else memory.
 * @property {boolean} [cookies] The policy has `transport = "cookie"`.
 * @property {boolean} [renew] Whether to call `/auth/renew` ahead of expiry. Default: as the token's scheme needs.
 * @property {number} [maxWait] For how many milliseconds a 503 is waited out. Default: 30000.
 * @property {typeof fetch} [fetch] Default: the global one.
 */

/**
 * @typedef {object} Tokens
 * @property {string} access_token
 * @property {string} [refresh_token]
 * @property {number} [expires_in]
 */

/**
 * @typedef {object} Events
 * @property {undefined} token There is a new access token.
 * @property {{ reason: string }} replaced A later login on this type of device ended the session.
 * @property {{ reason: string }} revoked A logout, an operator or a stolen token ended it.
 * @property {{ reason: string }} expired It ran out, or its token is no longer accepted.
 * @property {{ acr: string[], maxAge: number }} stepup A route needs a stronger or more recent login.
 */

/**
 * What is kept in the storage.
 * @typedef {{ access?: string, refresh?: string, expiresAt?: number, refreshAt?: number, ended?: string }} State
 */

/** @type {Record<string, "replaced" | "revoked" | "expired" | undefined>} */
const ENDINGS = {
  session_replaced: "replaced",
  session_revoked: "revoked",
  token_revoked: "revoked",
  refresh_reused: "revoked",
  device_mismatch: "revoked",
  session_expired: "expired",
  refresh_limit: "expired",
  token_expired: "expired",
  token_superseded: "expired",
  token_invalid: "expired",
};
const OUTAGES = ["store_unavailable", "auth_center_unavailable", "recheck_unavailable", "provider_unavailable", "relay_busy", "upstream_busy", "too_many_connections"];
/** Another tab's write to `localStorage` can arrive a moment after its lock is released. */
const STORAGE_LAG = 100;

export class Tokenward {
  #options;
  #origin;
  #storage;
  #key;
  #events = new EventTarget();
  #closed = new AbortController();
  /** @type {Promise<boolean> | undefined} */
  #refreshing;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  /** What listeners were last told. */
  #announced;

  /** @param {Options} [options] */
  constructor(options = {}) {
    this.#options = options;
    this.#origin = new URL(options.origin ?? location.origin).origin;
    this.#storage = options.storage ?? defaultStorage();
    this.#key = `tokenward ${this.#origin}`;
    this.#announced = this.#read();
    globalThis.addEventListener?.("storage", () => this.#announce(), { signal: this.#closed.signal });
    this.#schedule();
  }

  /** @returns {string | undefined} */
  get accessToken() {
    return this.#read().access;
  }

  /**
   * When the access token expires, by this machine's clock.
   * @returns {number | undefined}
   */
  get expiresAt() {
    return this.#read().expiresAt;
  }

  /**
   * Made once, and kept across logins.
   * @returns {string}
   */
  get deviceId() {
    const key = `${this.#key} device`;
    const id = this.#storage.getItem(key) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
    this.#storage.setItem(key, id);
    return id;
  }

  /**
   * Gives a function that removes the listener.
   * @template {keyof Events} Name
   * @param {Name} name
   * @param {(detail: Events[Name]) => void} listener
   * @returns {() => void}
   */
  on(name, listener) {
    const relay = (/** @type {Event} */ event) => listener(/** @type {CustomEvent} */ (event).detail);
    this.#events.addEventListener(name, relay);
    return () => this.#events.removeEventListener(name, relay);
  }

  /**
   * As `fetch`. A response from a login route starts the session.
   * @type {(input: RequestInfo | URL, init?: RequestInit) => Promise<Response>}
   */
  fetch = async (input, init) => {
    const base = globalThis.location?.origin === this.#origin ? location.href : this.#origin;
    const request = new Request(input instanceof Request ? input : new URL(input, base), init);
    if (new URL(request.url).origin !== this.#origin) return (this.#options.fetch ?? fetch)(request);

    // The timer does not run while a laptop sleeps. Only a token that has run out is worth waiting for.
    const { access: first, refreshAt = Infinity, expiresAt = Infinity } = this.#read();
    const early = Date.now() >= refreshAt ? this.refresh().catch(() => false) : undefined;
    if (Date.now() >= expiresAt) await early;

    let sent = await this.#send(request, first);
    if (sent.response.status === 401 && ENDINGS[sent.reason]) {
      const isSuperseded = sent.reason === "token_superseded";
      const isStale = this.#options.cookies ? isSuperseded : this.#newest(first) !== sent.token;
      const mayRenew = (isSuperseded || sent.reason === "token_expired") && sent.token === this.accessToken;
      try {
        if (isStale || (mayRenew && (await this.refresh()))) sent = await this.#send(request, first);
      } catch (error) {
        // Nobody can say that the session is over, so the caller gets the outage and not a 401.
        if (error instanceof Unavailable) return error.response;
        throw error;
      }
    }
    if (sent.response.status === 401) this.#refused(sent.response, sent.reason, sent.token);
    return sent.response;
  };

  /**
   * For tokens that come in a body: from your own login, or from a token exchange.
   * @param {Tokens} tokens
   * @returns {void}
   */
  setTokens({ access_token: access, refresh_token: refresh, expires_in: expiresIn }) {
    const [token, held] = [decode(access), this.#read()];
    const isSameSession = token.session !== undefined && token.session === decode(held.access).session;
    const left = (expiresIn ?? token.exp - (token.iat || Date.now() / 1000)) * 1000;
    /** @type {State} */
    const state = { access, refresh: refresh ?? (isSameSession ? held.refresh : undefined) };
    if (left >= 0) state.expiresAt = Date.now() + left;
    // A sliding token gets no timer, or an open tab would never idle out.
    if (left >= 0 && (state.refresh || (this.#options.renew ?? token.mustRenew))) {
      state.refreshAt = Date.now() + Math.max(left * 0.75, left - 120_000, 500);
    }
    this.#write(state);
  }

  /**
   * Gets the next token now. Calls at the same time, in any tab, share one request.
   * Gives false if the gateway refuses, and rejects if it cannot be asked.
   * @returns {Promise<boolean>}
   */
  refresh() {
    const before = this.#read().access;
    const trade = () => (this.#read().access === before ? this.#trade() : Promise.resolve(!!this.accessToken));
    this.#refreshing ??= exclusively(this.#key, trade).finally(() => (this.#refreshing = undefined));
    return this.#refreshing;
  }

  /**
   * The tokens are kept unless the session is over, so that the call can be repeated.
   * @param {"local" | "others" | "global"} [scope]
   * @returns {Promise<Response>}
   */
  async logout(scope = "local") {
    const token = this.accessToken;
    const response = await this.fetch(this.#endpoint(`logout?scope=${scope}`), { method: "POST" });
    const isOver = scope !== "others" && (response.ok || (await reasonOf(response)) === "not_revocable");
    // A login may have come in between.
    const isSame = token === this.accessToken || decode(token).session === decode(this.accessToken).session;
    if (isOver && isSame) this.#write({ ended: "session_revoked" });
    return response;
  }

  /**
   * Has a one-time code sent to the user.
   * @returns {Promise<Response>}
   */
  startStepUp() {
    return this.fetch(this.#endpoint("step-up/start"), { method: "POST" });
  }

  /**
   * @param {string} code
   * @returns {Promise<Response>}
   */
  async verifyStepUp(code) {
    const body = new URLSearchParams({ code });
    const response = await this.fetch(this.#endpoint("step-up/verify"), { method: "POST", body });
    if (response.ok && this.accessToken) this.setTokens(await response.clone().json());
    return response;
  }

  /**
   * Stops the timer and the watch on other tabs. The session stays.
   * @returns {void}
   */
  close() {
    this.#closed.abort();
    clearTimeout(this.#timer);
  }

  /**
   * One attempt, and more for as long as the answer is a 503 that is safe to repeat.
   * @param {Request} template
   * @param {string | undefined} first The token that was held when the request was made.
   */
  async #send(template, first) {
    const { cookies, deviceType, maxWait = 30_000 } = this.#options;
    for (const deadline = Date.now() + maxWait; ; ) {
      const request = cookies ? new Request(template.clone(), { credentials: "include" }) : template.clone();
      const token = this.#newest(first);
      if (token) request.headers.set("Authorization", `Bearer ${token}`);
      if (!cookies) request.headers.set("X-Device-Id", this.deviceId);
      if (deviceType) request.headers.set("X-Device-Type", deviceType);
      const response = await (this.#options.fetch ?? fetch)(request);
      // After a redirect the answer may be another site's, which has no say in the session.
      if (response.url && new URL(response.url).origin !== this.#origin) return { response, reason: "", token };
      this.#adopt(response, token);

      const reason = await reasonOf(response);
      const isSafe = OUTAGES.includes(reason) || ["GET", "HEAD"].includes(template.method);
      const pause = (Number(response.headers.get("Retry-After")) || 1) * 1000 * (1 + Math.random() / 2);
      if (response.status !== 503 || !isSafe || Date.now() + pause > deadline) return { response, reason, token };
      await sleep(pause, template.signal);
    }
  }

  /**
   * One user's request must never go out as the next user to log in.
   * @param {string | undefined} token
   */
  #newest(token) {
    const [held, { subject }] = [this.accessToken, decode(token)];
    return subject !== undefined && subject === decode(held).subject ? held : token;
  }

  async #trade() {
    const { access, refresh } = this.#read();
    if (!access && !this.#options.cookies) return false;
    const grant = new URLSearchParams({ grant_type: "refresh_token", refresh_token: refresh ?? "" });
    const url = this.#endpoint(refresh || !access ? "token" : "renew");
    // A call that hangs would hold every tab's lock. Its retry gets the same successor.
    const signal = AbortSignal.timeout((this.#options.maxWait ?? 30_000) + 10_000);
    const { response, reason } = await this.#send(new Request(url, { method: "POST", body: grant, signal }), access);
    const cannotRenew = reason === "not_renewable" || (!access && reason === "invalid_request");
    if (!response.ok && !ENDINGS[reason] && !cannotRenew) throw new Unavailable(response);
    const tokens = response.ok ? await response.json() : undefined;
    const held = this.#read();
    // A logout or a new login may have come in between.
    if (refresh ? held.refresh !== refresh : held.access !== access) return !!held.access;
    if (tokens?.access_token) this.setTokens(tokens);
    else if (ENDINGS[reason]) this.#write({ ended: reason });
    else if (!tokens) this.#write({ ...held, refreshAt: undefined });
    return response.ok;
  }

  /**
   * Responses arrive in any order, so a token is taken only if it is newer than the one held.
   * @param {Response} response
   * @param {string | undefined} sent
   */
  #adopt({ ok, headers }, sent) {
    const access = headers.get("X-New-Token");
    // A login by cookie cannot be seen. Any success may have been one, so its end must be announced anew.
    if (ok && this.#options.cookies && this.#read().ended) this.#write({});
    if (!access) return;
    const [offered, held, parent] = [decode(access), decode(this.accessToken), decode(sent)];
    const isLogin = !sent || (parent.session !== undefined && parent.session !== offered.session);
    const isNewer =
      offered.session === held.session
        ? (offered.elevatedAt - held.elevatedAt || offered.generation - held.generation || offered.exp - held.exp) > 0
        : sent === this.accessToken || (isLogin && !(held.iat > offered.iat));
    if (!isNewer) return;
    // By the gateway's clock, since this machine's may be wrong.
    const left = offered.exp - Date.parse(headers.get("Date") ?? "") / 1000;
    const refresh = headers.get("X-Refresh-Token") ?? undefined;
    this.setTokens({ access_token: access, refresh_token: refresh, expires_in: left >= 0 ? left : undefined });
  }

  /**
   * @param {Response} response
   * @param {string} reason
   * @param {string | undefined} token
   */
  #refused(response, reason, token) {
    if (ENDINGS[reason] && token === this.accessToken && !this.#read().ended) this.#write({ ended: reason });
    if (reason !== "step_up_required") return;
    const challenge = response.headers.get("WWW-Authenticate") ?? "";
    const acr = /acr_values="([^"]*)"/.exec(challenge)?.[1]?.split(" ") ?? [];
    this.#emit("stepup", { acr, maxAge: Number(/max_age="(\d+)"/.exec(challenge)?.[1]) });
  }

  /** @param {number} [notBefore] */
  #schedule(notBefore = 0) {
    clearTimeout(this.#timer);
    const { refreshAt } = this.#read();
    if (refreshAt === undefined || this.#closed.signal.aborted) return;
    const run = async () => {
      // A failure is the network's or an outage, and ends nothing.
      if (Date.now() >= (this.#read().refreshAt ?? Infinity)) await this.refresh().catch(() => false);
      this.#schedule(1000);
    };
    this.#timer = setTimeout(run, Math.min(Math.max(refreshAt - Date.now(), notBefore), 2 ** 30));
    // Node.js may exit while the timer waits.
    Object(this.#timer).unref?.();
  }

  #announce() {
    const [before, state] = [this.#announced, this.#read()];
    this.#announced = state;
    this.#schedule();
    if (state.access && state.access !== before.access) this.#emit("token", undefined);
    if (state.ended && !before.ended) this.#emit(ENDINGS[state.ended] ?? "expired", { reason: state.ended });
  }

  /**
   * @template {keyof Events} Name
   * @param {Name} name
   * @param {Events[Name]} detail
   */
  #emit(name, detail) {
    this.#events.dispatchEvent(new CustomEvent(name, { detail }));
  }

  /** @returns {State} */
  #read() {
    try {
      return JSON.parse(this.#storage.getItem(this.#key) ?? "{}") ?? {};
    } catch {
      return {};
    }
  }

  /** @param {State} state */
  #write(state) {
    this.#storage.setItem(this.#key, JSON.stringify(state));
    this.#announce();
  }

  /** @param {string} name */
  #endpoint(name) {
    return `${this.#origin}${this.#options.authPrefix ?? "/auth"}/${name}`;
  }
}

class Unavailable extends Error {
  /** @param {Response} response */
  constructor(response) {
    super(`the token cannot be refreshed now: the gateway answered ${response.status}`);
    this.response = response;
  }
}

/**
 * A storage that no tab and no other client shares.
 * @returns {Pick<Storage, "getItem" | "setItem">}
 */
export function memoryStorage() {
  const items = new Map();
  return { getItem: (key) => items.get(key) ?? null, setItem: (key, value) => void items.set(key, value) };
}

function defaultStorage() {
  try {
    return window.localStorage;
  } catch {
    return memoryStorage();
  }
}

/**
 * Without Web Locks, as on plain HTTP, tabs may refresh at once. The gateway gives them all the same successor.
 * @param {string} name
 * @param {() => Promise<boolean>} work
 * @returns {Promise<boolean>}
 */
function exclusively(name, work) {
  const locks = globalThis.window?.navigator.locks;
  if (!locks) return work();
  return new Promise((resolve, reject) => {
    const held = () => work().then(resolve, reject).then(() => sleep(STORAGE_LAG));
    locks.request(name, held).catch(reject);
  });
}

/**
 * What orders the gateway's tokens. Any other token has no `session`.
 * @param {string | undefined} token
 */
function decode(token) {
  /** @type {{ sub?: unknown, iat?: number, exp?: number, tokenward?: { u: string, s: string, g?: number, x?: number, r?: boolean } }} */
  let claims;
  try {
    claims = JSON.parse(atob(String(token?.split(".")[1]).replaceAll("-", "+").replaceAll("_", "/"))) ?? {};
  } catch {
    claims = {};
  }
  const { s: session, g: generation = 0, x: elevatedAt = 0, r: mustRenew = false } = claims.tokenward ?? {};
  const subject = (claims.sub ?? claims.tokenward?.u)?.toString();
  return { subject, session, generation, elevatedAt, mustRenew, iat: inSeconds(claims.iat), exp: inSeconds(claims.exp) };
}

/**
 * Some issuers count milliseconds, which the size of the number gives away.
 * @param {unknown} time
 */
function inSeconds(time) {
  return Number(time) >= 1e11 ? Number(time) / 1000 : Number(time);
}

/**
 * The gateway's reason for a refusal. An upstream's own errors have none.
 * @param {Response} response
 * @returns {Promise<string>}
 */
async function reasonOf(response) {
  if (![400, 401, 503].includes(response.status)) return "";
  const body = await response.clone().json().catch(() => undefined);
  return response.headers.get("X-Auth-Reason") ?? (body?.request_id && body.error_description ? body.reason : "");
}

/**
 * @param {number} milliseconds
 * @param {AbortSignal} [signal]
 * @returns {Promise<void>}
 */
function sleep(milliseconds, signal) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const timer = setTimeout(resolve, milliseconds);
    signal?.addEventListener("abort", () => (clearTimeout(timer), reject(signal.reason)), { once: true });
  });
}
