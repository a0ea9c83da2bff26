// The real binary on a folder of its own, and a browser.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, openSync, readFileSync } from "node:fs";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { after } from "node:test";

import axe from "axe-core";
import { chromium } from "playwright-core";

export const ADMIN_KEY = "pg-sdk-test-admin-key";

/** With no config, its only provider is a port on which nothing listens. */
export async function start({ command = "serve", config = 'upstream = "http://127.0.0.1:9/v1"', env } = {}) {
  const folder = await mkdtemp(join(tmpdir(), "promptgate-"));
  await writeFile(join(folder, "config.toml"), config);
  // A pipe would fill, and stop the gateway, while a test runs a command synchronously.
  const logFile = join(folder, "gateway.log");
  const log = () => readFileSync(logFile, "utf8");
  const process_ = spawn(process.env.PROMPTGATE, [command, "--listen", "127.0.0.1:0"], {
    env: {
      PROMPTGATE_ADMIN_KEY: ADMIN_KEY,
      PROMPTGATE_CONFIG: join(folder, "config.toml"),
      PROMPTGATE_DATA_DIR: folder,
      TMPDIR: folder,
      ...env,
    },
    stdio: ["ignore", "pipe", openSync(logFile, "w")],
  });
  const exited = once(process_, "exit");
  after(async () => {
    process_.kill("SIGKILL");
    await exited;
    await rm(folder, { recursive: true });
  });
  const banner = await new Promise((resolve, reject) => {
    let text = "";
    process_.stdout.on("data", (more) => (text += more).match(/code=\w+\s/) && resolve(text));
    exited.then(() => reject(new Error(`the gateway did not start: ${log()}`))).catch(reject);
  });
  const signInUrl = banner.match(/http:\S+code=\w+/)[0];
  const url = banner.match(/http:\/\/[\d.]+:\d+/)[0];
  const send = async (path, body, method = body ? "POST" : "GET") => {
    const reply = await fetch(url + path, { method, body: JSON.stringify(body), headers: { "x-api-key": ADMIN_KEY } });
    return reply.status === 204 ? null : reply.json();
  };
  return {
    url,
    signInUrl,
    log,
    api: (path, ...rest) => send(`/api/v1${path}`, ...rest),
    /** What a provider would be sent for this system message. */
    echo: async (content, more) => {
      const reply = await send("/v1/chat/completions", { model: "echo", messages: [{ role: "system", content }], ...more });
      return reply.choices[0].message.content;
    },
  };
}

export async function launch() {
  const places = process.env.PATH.split(delimiter).flatMap((folder) =>
    ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)),
  );
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? places.find(existsSync) });
  after(() => browser.close());
  return browser;
}

/** Its `problems` are script errors, breaches of the CSP, and requests to anywhere else. */
export async function newPage(browser, url, options) {
  const page = await (await browser.newContext({ baseURL: url, viewport: { width: 1360, height: 860 }, ...options })).newPage();
  page.problems = [];
  page.on("pageerror", (error) => page.problems.push(error.message));
  page.on("console", (message) => /Content Security Policy/.test(message.text()) && page.problems.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || page.problems.push(request.url()));
  page.on("dialog", (dialog) => (dialog.type() === "alert" ? page.problems.push("an alert") : dialog.accept()));
  return page;
}

export async function assertAccessible(page) {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate("axe.run()");
  const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
  assert.deepEqual([...found, ...page.problems], [], page.url());
}
