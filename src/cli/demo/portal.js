// A page behind `sign_in`. It knows nothing of tokens.
import { fill, find, handle } from "./dom.js";

async function look() {
  const response = await fetch("/api/me");
  const body = await response.json();
  fill("seen", JSON.stringify(body, null, 2));
  fill("greeting", response.ok ? `Welcome, ${body.name}` : "Your session has ended");
  if (response.ok) setTimeout(look, 1000);
  else fill("status", "Reload the page to sign in again.");
}

handle(find("disable", HTMLElement), async () => {
  await fetch("/provider/disable", { method: "POST" });
  fill("status", "The gateway will learn this when it renews your cookie, in 10 seconds or less.");
});
await look();
