// The official OpenAI SDK for Node, unmodified, in front of a scripted Anthropic provider.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";

import OpenAI from "openai";

import { start } from "./support.js";

const ASK = { model: "claude-haiku-4-5", messages: [{ role: "user", content: "Hi" }] };
const OPENING = { type: "message_start", message: { id: "m", model: ASK.model, usage: { input_tokens: 7 } } };

const answers = [];
const provider = createServer(async (request, reply) => answers.shift()(reply, await json(request)));
await once(provider.listen(0, "127.0.0.1"), "listening");

after(() => provider.close().closeAllConnections());

const { url, api } = await start({ config: `providers.anthropic.base_url = "http://127.0.0.1:${provider.address().port}"` });
const client = new OpenAI({ baseURL: `${url}/v1`, apiKey: "unused", maxRetries: 0 });

const events = (...all) => all.map((event) => `event: ${event.type}\ndata: ${JSON.stringify(event)}\n\n`).join("");

const block = (index, content_block, ...deltas) => [
  { type: "content_block_start", index, content_block },
  ...deltas.map((delta) => ({ type: "content_block_delta", index, delta })),
  { type: "content_block_stop", index },
];

const words = (text) => block(0, { type: "text", text: "" }, { type: "text_delta", text });

const whole = (stop_reason, ...blocks) =>
  events(OPENING, ...blocks, { type: "message_delta", delta: { stop_reason }, usage: { output_tokens: 3 } }, { type: "message_stop" });

test("a reference is expanded, streamed or not, in chat and in responses", async () => {
  await api("/prompts", { name: "greet", content: "Greet {{user}} 🙂" });
  const shared = { model: "echo", prompt_variables: { user: "Ada" } };
  const chat = { ...shared, messages: [{ role: "system", content: "@@@prompt:greet@@@" }] };
  const response = client.responses.stream({ ...shared, instructions: "@@@prompt:greet@@@", input: [] });
  for (const text of [
    (await client.chat.completions.create(chat)).choices[0].message.content,
    await client.chat.completions.stream(chat).finalContent(),
    (await response.finalResponse()).output_text,
  ]) {
    assert.equal(text, "system: Greet Ada 🙂");
  }
});

test("the SDK's own tool loop runs parallel calls, though it drops signed reasoning", async () => {
  const thinking = { type: "thinking", thinking: "Hm.", signature: "sig" };
  const call = (index, id, ...pieces) =>
    block(index, { type: "tool_use", id, name: "add", input: {} }, ...pieces.map((partial_json) => ({ type: "input_json_delta", partial_json })));
  let sent, budget;
  answers.push(
    (reply) => reply.end(whole("tool_use", ...block(0, thinking), ...call(1, "a", '{"n"', ":1}"), ...call(2, "b", ""))),
    (reply, request) => {
      ({ messages: sent, thinking: budget } = request);
      reply.end(whole("end_turn", ...words("Done")));
    },
  );
  const add = { name: "add", parameters: { type: "object" }, parse: JSON.parse, function: ({ n = 0 }) => `${n + 1}` };
  const tools = [{ type: "function", function: add }];
  const runner = client.chat.completions.runTools({ ...ASK, stream: true, reasoning_effort: "low", tools });
  assert.equal(await runner.finalContent(), "Done");
  assert.deepEqual(runner.messages[1].thinking_blocks, [thinking]);
  assert.equal(budget, undefined, "Anthropic would refuse it");
  assert.deepEqual(sent[1].content, [
    { type: "tool_use", id: "a", name: "add", input: { n: 1 } },
    { type: "tool_use", id: "b", name: "add", input: {} },
  ]);
  assert.deepEqual(sent[2].content.map((result) => [result.tool_use_id, result.content[0].text]), [["a", "2"], ["b", "1"]]);
});

test("errors are the SDK's own, before a stream and within one", async () => {
  const error = { type: "error", error: { type: "overloaded_error", message: "Busy." } };
  const stream = () => client.chat.completions.stream(ASK).finalContent();
  answers.push((reply) => reply.writeHead(400).end(JSON.stringify(error)));
  await assert.rejects(stream, (raised) => raised instanceof OpenAI.BadRequestError && raised.code === "overloaded_error");
  answers.push((reply) => reply.end(events(OPENING, ...words("Once"), error)));
  await assert.rejects(stream, /Busy/);
  answers.push((reply) => reply.end(events(OPENING, ...words("Once"))));
  await assert.rejects(stream, /incomplete/);
});

test("a spent budget is a rate limit error that is not retried", async () => {
  const { key } = await api("/keys", { name: "spent", role: "app", limits: { daily_budget: 0 } });
  const call = client.withOptions({ apiKey: key, maxRetries: 2 }).chat.completions.create(ASK);
  await assert.rejects(call, (raised) => raised instanceof OpenAI.RateLimitError && raised.code === "insufficient_quota");
  assert.equal((await api("/calls?outcome=rejected")).data.length, 1);
});

test("leaving a stream cancels the provider's call", { timeout: 30_000 }, async () => {
  const closed = Promise.withResolvers();
  answers.push((reply) => reply.on("close", closed.resolve).write(events(OPENING, ...words("Once"))));
  const { data, response } = await client.chat.completions.create({ ...ASK, stream: true }).withResponse();
  for await (const chunk of data) if (chunk.choices[0].delta.content) break;
  await closed.promise;
  let call;
  while ((call = await api(`/calls/${response.headers.get("x-promptgate-call-id")}`)).error) await setTimeout(10);
  assert.deepEqual([call.outcome, call.input_tokens, call.usage_source], ["cancelled", 7, "estimated"]);
});
