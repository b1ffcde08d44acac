// HTTPS for app.test in front of two gateway nodes, and oidc-provider on another site name.
// The arguments are the ports of the front, the provider and the nodes, and the folder with site.crt and site.key.
import { X509Certificate, createHash, generateKeyPairSync } from "node:crypto";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import Provider from "oidc-provider";

const [frontPort, providerPort, ...rest] = process.argv.slice(2);
const folder = rest.pop();
const [cert, key] = ["site.crt", "site.key"].map((name) => readFileSync(`${folder}/${name}`));

export const nodes = rest.map((port) => `http://127.0.0.1:${port}`);
export const app = `https://app.test:${frontPort}`;
export const login = `http://login.test:${providerPort}`;
export const provider = { isDown: false, isUserDisabled: false, refreshes: 0 };

const spki = new X509Certificate(cert).publicKey.export({ type: "spki", format: "der" });
export const trustFront = `--ignore-certificate-errors-spki-list=${createHash("sha256").update(spki).digest("base64")}`;

const oidc = new Provider(login, {
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["cookie key"], long: { sameSite: "lax" } },
  clients: [
    {
      client_id: "gateway",
      client_secret: "a+b:c%d",
      redirect_uris: [`${app}/auth/callback`],
      post_logout_redirect_uris: [`${app}/auth/sign-out`],
      grant_types: ["authorization_code", "refresh_token"],
    },
  ],
  claims: { email: ["email", "email_verified"] },
  rotateRefreshToken: true,
  features: { revocation: { enabled: true } },
  findAccount: (_, sub) =>
    provider.isUserDisabled ? undefined : { accountId: sub, claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true }) },
});
// It would change its own session cookie after each form, and show an error to a tab that submits at the same moment.
oidc.Session.prototype.resetIdentifier = () => {};
oidc.on("grant.success", (context) => (provider.refreshes += Number(context.oidc.params.grant_type === "refresh_token")));
const answer = oidc.callback();

let turn = 0;
function balance(request, response) {
  const onward = http.request(nodes[turn++ % nodes.length], { method: request.method, path: request.url, headers: request.headers });
  onward.on("response", (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.rawHeaders)));
  request.pipe(onward.on("error", () => response.destroy()));
}

const listen = (server, port) => new Promise((resolve) => server.listen(port, "127.0.0.1", resolve).unref());
await listen(https.createServer({ cert, key }, balance), frontPort);
await listen(http.createServer((request, response) => (provider.isDown ? response.writeHead(503).end() : answer(request, response))), providerPort);

/** Plays the user on the provider's pages, until the tab has left them. */
export async function passProvider(page) {
  while (page.url().startsWith(login)) {
    const before = page.url();
    if (await page.locator("[name=login]").count()) {
      await page.locator("[name=login]").fill("ann");
      await page.locator("[name=password]").fill("any");
    }
    const submit = page.locator("[type=submit]").first();
    if (!(await submit.count())) throw new Error(`the provider shows no form: ${await page.locator("body").innerText()}`);
    await submit.click();
    await page.waitForURL((url) => url.href !== before);
  }
}

export const call = (page, path = "/api") =>
  page.evaluate((path) => fetch(path).then(async (reply) => ({ status: reply.status, body: await reply.json() })), path);

export async function eventually(what, holds) {
  for (const deadline = Date.now() + 45_000; !(await holds()); await new Promise((resolve) => setTimeout(resolve, 150))) {
    if (Date.now() > deadline) throw new Error(`never happened: ${what}`);
  }
}

export const cookieOf = async (context) => (await context.cookies()).find(({ name }) => name === "__Host-tokenward")?.value;
export const generationOf = (token) => JSON.parse(Buffer.from(token.split(".")[1], "base64url")).tokenward.g;
