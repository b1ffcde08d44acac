// A user's role changes in the app's database, and the gateway learns of it by the `recheck` in roles.toml.
import { Tokenward, memoryStorage } from "./auth/client.js";
import { newUser, post, succeed } from "./calls.js";
import { fill, find, handle, make } from "./dom.js";
import { tell } from "./timeline.js";

const PAUSE = 500;
/** Three lives of a token. */
const PATIENCE = 30_000;
const user = newUser("bob");
const client = new Tokenward({ deviceType: "web", storage: memoryStorage() });
let savedRole = "member";

const otherRole = () => (savedRole === "admin" ? "member" : "admin");
const logIn = () => succeed(client.fetch("/roles/login", post({ user })));

/** Shows what the gateway tells the API, and whether it lets the user into the admin page. */
async function look() {
  /** @type {{ role: string, session: string }} */
  const { role, session } = await (await succeed(client.fetch("/roles/profile"))).json();
  const { ok, status } = await client.fetch("/roles/admin");
  fill("saved-role", savedRole);
  fill("token-role", role);
  fill("admin-page", make("span", `badge ${ok ? "good" : "bad"}`, `${ok ? "allowed" : "refused"} (${status})`));
  fill("role-session", `…${session.slice(-8)}`);
  fill("change-role", savedRole === "admin" ? "Make Bob a member" : "Make Bob an admin");
  return role === savedRole && ok === (role === "admin");
}

async function changeRole() {
  // An operator may have ended the session in the console.
  if (!client.accessToken) await logIn();
  const role = otherRole();
  await succeed(fetch("/roles/change", post({ user, role })));
  savedRole = role;
  tell("", `The app changed the role of ${user} to ${role}.`);
  for (const deadline = Date.now() + PATIENCE; !(await look()); ) {
    if (Date.now() > deadline) throw new Error("The token still has the old role. Check `recheck` in the config.");
    await new Promise((resolve) => setTimeout(resolve, PAUSE));
  }
  tell("good", `The token of ${user} now says ${role}. He did not log out.`);
}

export async function startRoles() {
  await logIn();
  // A config that was named with --config may not have this story's routes.
  if (!client.accessToken) return;
  const button = find("change-role", HTMLButtonElement);
  handle(button, () => {
    button.disabled = true;
    return changeRole().finally(() => (button.disabled = false));
  });
  await look();
  find("roles", HTMLElement).hidden = false;
}
