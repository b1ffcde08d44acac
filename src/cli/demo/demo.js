// The demo's page: two phones of one user, and the buttons that start each story.
import { bearer, newUser, post, succeed } from "./calls.js";
import { fill, find, handle, make } from "./dom.js";
import { Phone } from "./phone.js";
import { raceTabs } from "./race.js";
import { startRoles } from "./roles.js";
import { tell } from "./timeline.js";

const SCHEMES = {
  sliding: "The gateway renews the token during a normal request. The new token comes back in the X-New-Token header.",
  dual: "The client uses a refresh token to get new tokens. Each refresh token works once. If an old one is used again, the session ends.",
  "dual-bound": "Like dual, but every request must come from the device that logged in.",
  "single-blacklist": "There is one token. The client gets the next one at /auth/renew. The old one stops working a few seconds later.",
  single: "There is one token, and the gateway stores nothing. So nothing can revoke the token, and any number of devices can log in.",
};

let scheme = "";
let user = "";
/** @type {Phone[]} The one that logged in last comes first. */
let phones = [];

const loggedIn = () => phones.filter((phone) => phone.client.accessToken);

/** @param {string} name */
async function pick(name) {
  phones.forEach((phone) => phone.client.close());
  const first = new Phone("Phone A", name);
  [scheme, user, phones] = [name, newUser("alice"), [first, new Phone("Phone B", name)]];
  for (const button of find("schemes", HTMLElement).children) button.ariaPressed = String(button.textContent === name);
  fill("about", SCHEMES[/** @type {keyof SCHEMES} */ (name)]);
  fill("phones", ...phones.map((phone) => phone.element));
  fill("timeline");
  fill("tabs");
  find("step-up", HTMLElement).hidden = true;
  find("steal", HTMLElement).hidden = !name.startsWith("dual");
  // With no session, nothing makes the tabs' new tokens the same.
  find("racing", HTMLElement).hidden = name === "single";
  find("console", HTMLAnchorElement).hash = new URLSearchParams({ user }).toString();
  await first.logIn(user);
}

function draw() {
  phones.forEach((phone) => phone.draw());
  for (const id of ["steal", "pay", "logout"]) find(id, HTMLButtonElement).disabled = !loggedIn().length;
}

function active() {
  const [phone] = loggedIn();
  if (!phone) throw new Error("Log in on a phone first.");
  return phone;
}

async function logInOnOtherPhone() {
  phones.reverse();
  await phones[0]?.logIn(user);
  if (scheme === "single" && loggedIn().length > 1) tell("warn", "This scheme keeps no sessions, so both phones stay in.");
}

async function replayStolenToken() {
  const phone = active();
  // The token before the current one could be an honest retry, so the owner moves on twice.
  while (phone.tokens < 3 && (await phone.client.refresh()));
  const grant = { grant_type: "refresh_token", refresh_token: phone.refreshTokens[0] ?? "" };
  const { reason } = await (await fetch("/auth/token", post(grant))).json();
  const outcome = reason === "device_mismatch" ? `${phone.name} stays logged in.` : "The gateway ends the session.";
  tell("warn", `A thief used ${phone.name}'s first refresh token and got ${reason}. ${outcome}`);
}

async function pay() {
  const { client, name } = active();
  const { ok } = await client.fetch("/api/pay", { method: "POST" });
  find("step-up", HTMLElement).hidden = ok;
  if (ok) return tell("good", `${name} paid.`);
  await succeed(client.startStepUp());
  fill("message", (await (await client.fetch("/api/messages")).json()).code);
  find("code", HTMLInputElement).value = "";
  find("code", HTMLInputElement).focus();
}

async function logOut() {
  const { client, name } = active();
  if (scheme !== "single") return succeed(client.logout());
  const copy = client.accessToken ?? "";
  await client.logout();
  const { ok } = await fetch("/api/me", { headers: bearer(copy) });
  tell("warn", `${name} deleted its token. ${ok ? "A copy of it still works, until it expires." : "It has now expired too."}`);
}

fill("schemes", ...Object.keys(SCHEMES).map((name) => handle(make("button", "", name), () => pick(name))));
handle(find("second", HTMLElement), logInOnOtherPhone);
handle(find("steal", HTMLElement), replayStolenToken);
handle(find("pay", HTMLElement), pay);
handle(find("logout", HTMLElement), logOut);
handle(find("step-up", HTMLFormElement), () => succeed(active().client.verifyStepUp(find("code", HTMLInputElement).value)).then(pay));
const raceButton = find("race", HTMLButtonElement);
handle(raceButton, () => {
  // A second race would log in again, and so replace the session of the first.
  raceButton.disabled = true;
  return raceTabs(scheme, user).finally(() => (raceButton.disabled = false));
});
setInterval(draw, 100);
setInterval(() => {
  Promise.all(loggedIn().map((phone) => phone.client.fetch("/api/me"))).catch(() => fill("problem", "The demo has stopped."));
}, 1000);
await Promise.all([pick("sliding"), startRoles()]);
