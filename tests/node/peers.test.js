// Langfuse's JavaScript client, and the recipe for Vercel's AI SDK, from their own packages.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";

import { LangfuseClient } from "@langfuse/client";

import { ADMIN_KEY, start } from "./support.js";

const gateway = await start();
// It traces nothing unless a span processor is set up.
const langfuse = new LangfuseClient({ publicKey: "any", secretKey: ADMIN_KEY, baseUrl: gateway.url });
const fresh = { cacheTtlSeconds: 0, maxRetries: 0 };

test("Langfuse creates, gets, moves labels, lists and deletes", async () => {
  assert.equal((await langfuse.api.projects.get()).data[0].name, "default");
  await langfuse.prompt.create({ name: "shop/faq", prompt: "One {{x}}", labels: ["production"] });
  await langfuse.prompt.create({ name: "shop/faq", prompt: "Two {{x}}", config: { model: "echo" }, tags: ["t"] });
  assert.equal((await langfuse.prompt.get("shop/faq", fresh)).compile({ x: "1" }), "One 1");
  await langfuse.prompt.update({ name: "shop/faq", version: 2, newLabels: ["production"] });

  const system = { role: "system", content: "@@@langfusePrompt:name=shop/faq|label=production@@@" };
  await langfuse.prompt.create({ name: "chat", type: "chat", prompt: [system, { type: "placeholder", name: "rest" }] });
  const chat = await langfuse.prompt.get("chat", { ...fresh, type: "chat", label: "latest" });
  const rest = [{ role: "user", content: "Hi" }];
  assert.deepEqual(chat.compile({ x: "2" }, { rest }), [{ role: "system", content: "Two 2" }, ...rest]);
  await assert.rejects(langfuse.prompt.get("chat", fresh), /no label 'production'/);

  const { data } = await langfuse.api.prompts.list({ tag: "t" });
  assert.deepEqual([data.length, data[0].versions, data[0].lastConfig], [1, [1, 2], { model: "echo" }]);
  await gateway.api("/prompts/shop%2Ffaq/labels/production/protection", undefined, "PUT");
  await assert.rejects(langfuse.prompt.update({ name: "shop/faq", version: 1, newLabels: ["production"] }), /protected/);
  await langfuse.prompt.delete("chat");
  assert.equal((await langfuse.api.prompts.list()).meta.totalItems, 1);
  assert.deepEqual((await langfuse.api.ingestion.batch({ batch: [] })).errors, []);
});

test("the recipe for Vercel's AI SDK", async () => {
  await gateway.api("/prompts", { name: "greet", content: "Greet {{user}}.", labels: ["production"] });
  const docs = await readFile(new URL("../../docs/reference/integrations.md", import.meta.url), "utf8");
  const recipe = docs
    .split("```js\n")[1]
    .split("```")[0]
    .replace("http://127.0.0.1:4400", gateway.url)
    .replace(/from "(.+)"/g, (_, name) => `from "${import.meta.resolve(name)}"`);
  const { text } = await import(`data:text/javascript,${encodeURIComponent(`const KEY = "${ADMIN_KEY}"; ${recipe} export { text };`)}`);
  assert.equal(text, "system: Greet Ada.\nuser: Hi");
});
