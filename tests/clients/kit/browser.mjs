// Debian's Chromium, headless.

import assert from "node:assert/strict";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { SCREENSHOTS } from "./index.mjs";

/** A browser until the test `t` ends. It can reach no host by name. */
export async function openBrowser(t) {
  const browser = await chromium.launch({
    executablePath: "/usr/bin/chromium",
    args: ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  t.after(() => browser.close());
  return browser;
}

/** Checks that the page fits a desktop and a phone. BELFRY_TEST_SCREENSHOTS names a folder for pictures. */
export async function screenshots(page, name) {
  const views = [
    ["narrow", { width: 360, height: 640 }, "dark"],
    ["wide", { width: 1200, height: 720 }, "light"],
  ];
  for (const [view, size, colorScheme] of views) {
    await page.setViewportSize(size);
    await page.emulateMedia({ colorScheme });
    const width = await page.evaluate(() => document.documentElement.scrollWidth);
    assert.ok(width <= size.width, `${name} is ${width} pixels wide in the ${view} view`);
    if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, `${name}-${view}.png`), fullPage: true });
  }
}
