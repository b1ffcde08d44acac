// Debian's Chromium, or the one that CHROMIUM names, and pages that fail the test on any script or CSP error.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
// Every *.test name is this machine, and no other name resolves.
const args = ["--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];

export async function withBrowser(run, options = {}, moreArgs = []) {
  const browser = await chromium.launch({ executablePath, args: [...args, ...moreArgs] });
  const context = await browser.newContext({ viewport: { width: 1180, height: 720 }, ...options });
  const errors = [];
  context.setDefaultTimeout(45_000);
  context.on("weberror", (event) => errors.push(event.error().stack));
  context.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && errors.push(message.text()));
  try {
    await run(context);
  } finally {
    await browser.close();
  }
  if (errors.length) throw new Error(errors.join("\n"));
}

export async function open(context, url) {
  const page = await context.newPage();
  await page.goto(url);
  return page;
}

export const until = (time) => new Promise((resolve) => setTimeout(resolve, time - Date.now()));

// With SCREENSHOTS set to a folder, the tests leave pictures of the pages there.
export async function picture(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true });
}

// At the width of a phone too, where nothing may be off the screen.
export async function pictures(page, name) {
  const usual = page.viewportSize();
  await picture(page, name);
  await page.setViewportSize({ width: 375, height: 667 });
  await picture(page, `${name}-phone`);
  const width = await page.evaluate(() => document.documentElement.scrollWidth);
  if (width > 375) throw new Error(`${name} is ${width} px wide on a phone`);
  // A box that scrolls by itself can hide a button without making the page wider.
  const offScreen = await page.locator("button, .button, input, select, .badge").evaluateAll((elements) =>
    elements.filter((element) => element.getBoundingClientRect().right > 375).map((element) => element.textContent || element.id),
  );
  if (offScreen.length) throw new Error(`${name} has these off a phone's screen: ${offScreen.join(", ")}`);
  await page.setViewportSize(usual);
}
