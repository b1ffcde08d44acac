// A phone with a client of its own, and its picture on the page.
import { Tokenward, memoryStorage } from "./auth/client.js";
import { loginPath, post, succeed } from "./calls.js";
import { make } from "./dom.js";
import { tell } from "./timeline.js";

const LIFE = 10_000;

export class Phone {
  element = make("section", "card phone");
  ending = "";
  /** @type {string[]} What a thief could have copied from this login. */
  refreshTokens = [];
  tokens = 0;

  /**
   * @param {string} name
   * @param {string} scheme
   */
  constructor(name, scheme) {
    const storage = memoryStorage();
    this.name = name;
    this.scheme = scheme;
    this.client = new Tokenward({ deviceType: "mobile", storage });
    this.client.on("token", () => {
      this.refreshTokens.push(JSON.parse(storage.getItem(`tokenward ${location.origin}`) ?? "{}").refresh);
      this.tokens += 1;
      if (this.tokens > 1) tell("good", `${name} got token ${this.tokens}, and no request failed.`);
    });
    for (const event of /** @type {const} */ (["replaced", "revoked", "expired"])) {
      this.client.on(event, ({ reason }) => {
        // The client calls every logout `session_revoked`, but this scheme has no session to revoke.
        if (scheme === "single" && reason === "session_revoked") return;
        this.ending = reason;
        tell("bad", `${name} is out: ${reason}.`);
      });
    }
    this.client.on("stepup", ({ acr }) => tell("warn", `To pay, ${name} must type a code (step-up by ${acr.join(" or ")}).`));
  }

  /** @param {string} user */
  async logIn(user) {
    [this.ending, this.tokens, this.refreshTokens] = ["", 0, []];
    await succeed(this.client.fetch(loginPath(this.scheme), post({ user })));
    tell("", `${this.name} logged in as ${user}.`);
  }

  draw() {
    const { accessToken, expiresAt = 0 } = this.client;
    const left = Math.min(Math.max(expiresAt - Date.now(), 0), LIFE);
    const [tone, meter] = [accessToken ? (left > LIFE * 0.3 ? "good" : "warn") : "", make("div", "")];
    meter.style.width = `${(100 * left) / LIFE}%`;
    this.element.replaceChildren(
      make("h2", "", this.name),
      make("span", `badge ${accessToken ? "good" : this.ending && "bad"}`, accessToken ? "logged in" : this.ending || "not logged in"),
      make("div", `countdown ${tone}`, accessToken ? `${(left / 1000).toFixed(1)} s` : "–"),
      make("div", `meter ${tone}`, meter),
      make("p", "soft", accessToken ? `left on token ${this.tokens}` : "no token"),
      make("code", "soft", accessToken ? `…${accessToken.slice(-10)}` : ""),
    );
  }
}
