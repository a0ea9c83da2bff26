// The gateway behind a real nginx, under a path prefix.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";

import OpenAI from "openai";

import { CLIENT_SECRET, signInAs, startIssuer } from "./issuer.js";
import { ADMIN_KEY, launch, newPage, start } from "./support.js";

const PREFIX = "/tools/llm";
const browser = await launch();

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Anything outside the prefix is a 404. */
async function startNginx(port, target) {
  const folder = await mkdtemp(join(tmpdir(), "nginx-"));
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`).join(" ");
  const location = `location ${PREFIX}/ { proxy_pass ${target}; proxy_set_header Host $http_host; proxy_http_version 1.1; proxy_buffering off; }`;
  const server = `server { listen 127.0.0.1:${port}; ${location} location / { return 404; } }`;
  await writeFile(join(folder, "nginx.conf"), `daemon off; master_process off; pid pid; events {} http { access_log off; ${paths} ${server} }`);
  const nginx = spawn("nginx", ["-p", folder, "-c", "nginx.conf", "-e", "stderr"], { env: { PATH: `${process.env.PATH}:/usr/sbin` }, stdio: "inherit" });
  const exited = once(nginx, "exit");
  after(async () => {
    nginx.kill();
    await exited;
    await rm(folder, { recursive: true });
  });
  for (let tries = 0; !(await fetch(`http://127.0.0.1:${port}/`).catch(() => false)); await setTimeout(50)) assert.ok(++tries < 200);
}

for (const [mode, slash] of Object.entries({ keeps: "", strips: "/" })) {
  test(`every link, redirect and cookie has the prefix, when nginx ${mode} it`, async () => {
    const [port, issuer] = [await freePort(), await startIssuer({ ada: { groups: ["all"] } })];
    const base = `http://127.0.0.1:${port}${PREFIX}`;
    const config = `public_url = "${base}/"\nupstream = "http://127.0.0.1:9/v1"\n${issuer.config('{ group = "all", role = "admin" }')}`;
    const gateway = await start({ config, env: { SSO_SECRET: CLIENT_SECRET } });
    issuer.serve(base);
    await startNginx(port, gateway.url + slash);
    assert.ok(gateway.signInUrl.startsWith(`${base}/ui/sign-in?code=`));

    await gateway.api("/prompts", { name: "shop/a", content: "Hi", labels: ["production"], config: { model: "echo" } });
    await gateway.api("/prompts", { name: "outer", content: "@@@prompt:shop/a|production@@@" });
    await gateway.api("/prompts/shop/a/labels/staging/protection", {}, "PUT");
    await gateway.api("/prompts/shop/a/labels/staging", { version: 1 }, "PUT");
    const client = new OpenAI({ baseURL: `${base}/v1`, apiKey: ADMIN_KEY, defaultHeaders: { "x-promptgate-session": "a/../b" } });
    await gateway.api("/datasets", { name: "shop/cases" });
    assert.equal((await fetch(`${base}/api/v1/datasets/shop%2Fcases/items`, { headers: { "x-api-key": ADMIN_KEY } })).status, 200);
    let text = "";
    const stream = await client.chat.completions.create({ model: "prompt:shop/a|production", messages: [], stream: true });
    for await (const chunk of stream) text += chunk.choices[0]?.delta.content ?? "";
    assert.equal(text, "system: Hi");

    const page = await newPage(browser, base);
    await page.goto(`${base}/`);
    await signInAs(page, "ada");
    const cookies = (await page.context().cookies()).filter((cookie) => cookie.name.startsWith("promptgate"));
    assert.deepEqual(cookies.map((cookie) => cookie.path), [`${PREFIX}/ui`]);
    page.problems.length = 0;
    page.on("response", (reply) => reply.status() >= 400 && page.problems.push(`${reply.status()} ${reply.url()}`));

    // One page of each path is enough.
    const queue = new Map([["", page.url()]]);
    for (const url of queue.values()) {
      await page.goto(url);
      const targets = await page.$$eval("[href]:not([href^='#']), [action], [src], [data-preview]", (all) =>
        all.map((own) => [own.matches("a:not([download])"), ["href", "action", "src", "data-preview"].map((name) => own.getAttribute(name)).find(Boolean)]));
      for (const [isPage, target] of targets) {
        assert.ok(target.startsWith(`${PREFIX}/ui`), `${target} on ${url}`);
        const next = new URL(target, base);
        if (isPage && !queue.has(next.pathname)) queue.set(next.pathname, next.href);
      }
    }
    assert.ok(queue.size > 30, [...queue.keys()].join());

    await page.goto(`${base}/ui/prompts/shop%2Fa`);
    assert.equal((await page.locator("details[open] pre").textContent()).split("shop/a").length, 2);
    await page.getByText(`curl ${base}/v1/chat/completions`).waitFor();
    await page.getByRole("link", { name: "Edit", exact: true }).click();
    await page.getByLabel("Text", { exact: true }).fill("Hello");
    await page.getByRole("button", { name: "Save as a new version" }).click();
    await page.getByText("Saved version 2.").waitFor();
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.waitForURL(`${base}/ui/sign-in`);
    assert.deepEqual(page.problems, []);
    await page.close();
  });
}
