// An MCP server, its provider, and the official client, which /test/run sends through the gateway.
import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import Provider from "oidc-provider";

const [gateway, issuer, server] = process.argv.slice(2).map((port) => `http://127.0.0.1:${port}`);
const callback = `${server}/callback`;
let tokenSeconds = 600;

const provider = new Provider(issuer, {
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["cookie key"] },
  scopes: ["openid", "offline_access", "tools"],
  issueRefreshToken: () => true,
  rotateRefreshToken: true,
  ttl: { AccessToken: () => tokenSeconds },
  features: {
    registration: { enabled: true },
    resourceIndicators: { getResourceServerInfo: () => ({ scope: "tools", accessTokenFormat: "jwt" }) },
  },
});
provider.use(async (context, next) => {
  await next();
  if (context.body?.token_endpoint) context.body.token_endpoint = `${gateway}/token`;
});

// Plays the user at the provider's pages, and gives the code.
async function authorize(start) {
  const jar = new Map();
  const forms = [{ prompt: "login", login: "ann" }, { prompt: "consent" }];
  let [url, form] = [start.href];
  while (!url.startsWith(callback)) {
    const headers = { cookie: [...jar].map((pair) => pair.join("=")).join("; ") };
    const response = await fetch(url, { redirect: "manual", headers, method: form ? "POST" : "GET", body: form && new URLSearchParams(form) });
    response.headers.getSetCookie().forEach((line) => jar.set(...line.split(";")[0].split("=")));
    const next = response.headers.get("location");
    if (!next && forms.length === 0) throw new Error(await response.text());
    [url, form] = next ? [new URL(next, issuer).href] : [url, forms.shift()];
  }
  return new URL(url).searchParams.get("code") ?? Promise.reject(new Error(url));
}

async function runClient() {
  const kept = { logins: 0 };
  const authProvider = {
    redirectUrl: callback,
    clientMetadata: { redirect_uris: [callback], grant_types: ["authorization_code", "refresh_token"], token_endpoint_auth_method: "none" },
    clientInformation: () => kept.client,
    saveClientInformation: (client) => void (kept.client = client),
    tokens: () => kept.tokens,
    saveTokens: (tokens) => void (kept.tokens = tokens),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
    redirectToAuthorization: async (url) => {
      kept.logins += 1;
      kept.code = await authorize(url);
    },
  };
  const transport = () => new StreamableHTTPClientTransport(new URL(`${gateway}/mcp`), { authProvider });
  const first = transport();
  await new Client({ name: "test", version: "1" }).connect(first).catch((error) => {
    if (!(error instanceof UnauthorizedError)) throw error;
  });
  tokenSeconds = 4;
  await first.finishAuth(kept.code);
  tokenSeconds = 600;
  const shortLived = kept.tokens.access_token;

  const client = new Client({ name: "test", version: "1" });
  await client.connect(transport());
  const whoAmI = async () => (await client.callTool({ name: "who_am_i" })).content[0].text;
  const answer = await whoAmI();
  const { exp } = JSON.parse(Buffer.from(shortLived.split(".")[1], "base64url"));
  await new Promise((resolve) => setTimeout(resolve, exp * 1000 + 1 - Date.now()));
  const parallel = await Promise.all(Array.from({ length: 5 }, whoAmI));
  await client.close();
  return { first: answer, logins: kept.logins, parallel };
}

async function serve(request, response) {
  if (request.url === "/test/run") return response.end(await runClient().then(JSON.stringify, (error) => error.stack));
  if (request.method !== "POST") return response.writeHead(405).end();
  const mcp = new McpServer({ name: "test", version: "1" });
  mcp.registerTool("who_am_i", {}, () => ({ content: [{ type: "text", text: request.headers["x-user-id"] }] }));
  const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: undefined });
  await mcp.connect(transport);
  await transport.handleRequest(request, response);
}

const listen = (handler, origin) => new Promise((resolve) => createServer(handler).listen(new URL(origin).port, "127.0.0.1", resolve));
await Promise.all([listen(provider.callback(), issuer), listen(serve, server)]);
console.log("listening");
