// Claude Code, Codex and Gemini's CLI, from their packages, each through one tool call with a scripted provider.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { mkdir, mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { json } from "node:stream/consumers";
import { after, test } from "node:test";
import { promisify } from "node:util";

import { ADMIN_KEY, start } from "./support.js";

const SECRET = "heron-4417";
const QUESTION = "What is in note.txt?";

/** `respond` turns a request's body and path into the data of its events. An error that it throws is a 400. */
async function serve(respond) {
  const server = createServer(async (request, reply) => {
    try {
      const events = respond(await json(request), request.url);
      reply.writeHead(200, { "content-type": "text/event-stream" });
      const named = (event) => (event.type ? `event: ${event.type}\n` : "");
      reply.end(events.map((event) => `${named(event)}data: ${event === "[DONE]" ? event : JSON.stringify(event)}\n\n`).join(""));
    } catch (error) {
      reply.writeHead(400).end(JSON.stringify({ error: { message: error.message } }));
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  after(() => server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

/** The call that reads the note, with whichever tool the agent offers. */
function readNote(names, folder) {
  const calls = { Read: { file_path: join(folder, "note.txt") }, exec_command: { cmd: "cat note.txt" }, read_file: { file_path: "note.txt" } };
  return Object.entries(calls).find(([name]) => names.includes(name));
}

const answer = (result) => `The note says ${JSON.stringify(result).match(/heron-\d+/)}.`;

/** It has only Chat Completions, and is as strict as DeepSeek and the usual chat templates. */
function chatOnly(folder) {
  const known = ["model", "messages", "stream", "stream_options", "tools", "tool_choice", "parallel_tool_calls", "max_tokens", "temperature", "user", "reasoning_effort", "response_format"];
  return (body, path) => {
    assert.equal(path, "/v1/chat/completions");
    assert.deepEqual(Object.keys(body).filter((name) => !known.includes(name)), []);
    assert.match(body.messages.map(({ role }) => role[0]).join(""), /^s?u[us]*(at+[us]*)?$/);
    const called = body.messages.find(({ tool_calls }) => tool_calls);
    const [name, input] = readNote(body.tools?.map((tool) => tool.function.name) ?? [], folder) ?? [];
    assert.equal(called?.reasoning_content, called && "I should read it.");
    const pieces = JSON.stringify(input ?? {}).match(/.{1,5}/g).map((piece) => ({ tool_calls: [{ index: 0, function: { arguments: piece } }] }));
    const isCall = name && !called;
    const deltas = isCall
      ? [{ reasoning_content: "I should read it." }, { tool_calls: [{ index: 0, id: "call_1", function: { name } }] }, ...pieces]
      : [{ content: answer(body.messages.filter(({ role }) => role === "tool")) }];
    return [
      ...deltas.map((delta) => ({ model: body.model, choices: [{ index: 0, delta }] })),
      { choices: [{ index: 0, delta: {}, finish_reason: isCall ? "tool_calls" : "stop" }] },
      { choices: [], usage: { prompt_tokens: 100, completion_tokens: 10 } },
      "[DONE]",
    ];
  };
}

/** It wants its signed thinking back, ahead of the call. */
function anthropic(folder) {
  const thinking = { type: "thinking", thinking: "I should read it.", signature: "signed" };
  return ({ tools, messages }) => {
    const [name, input] = readNote(tools.map((tool) => tool.name), folder);
    const [call, called] = [{ type: "tool_use", id: "toolu_1", name, input }, messages.find(({ role }) => role === "assistant")];
    assert.deepEqual(called?.content, called && [thinking, call]);
    const blocks = called ? [{ type: "text", text: answer(messages.at(-1)) }] : [thinking, call];
    return [
      { type: "message_start", message: { usage: { input_tokens: 100 } } },
      ...blocks.flatMap((content_block, index) => [{ type: "content_block_start", index, content_block }, { type: "content_block_stop", index }]),
      { type: "message_delta", delta: { stop_reason: called ? "end_turn" : "tool_use" }, usage: { output_tokens: 10 } },
      { type: "message_stop" },
    ];
  };
}

function gemini(folder) {
  return ({ tools, contents }, path) => {
    assert.match(path, /^\/v1beta\/models\/gemini-2.5-flash:streamGenerateContent\?alt=sse$/);
    const [name, args] = readNote(tools[0].functionDeclarations.map((tool) => tool.name), folder);
    const result = contents.at(-1).parts.find((part) => part.functionResponse);
    const parts = [result ? { text: answer(result) } : { functionCall: { name, args } }];
    return [{ candidates: [{ content: { role: "model", parts }, finishReason: "STOP" }], usageMetadata: { promptTokenCount: 100, candidatesTokenCount: 10 } }];
  };
}

const AGENTS = {
  claude: (url, model) => ({
    args: ["--print", QUESTION, "--model", model, "--allowedTools", "Read"],
    env: { ANTHROPIC_BASE_URL: url, ANTHROPIC_AUTH_TOKEN: ADMIN_KEY, CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC: "1" },
  }),
  codex: (url, model) => ({
    // Its sandbox needs rights that a container may not have, and the only command is this test's own.
    args: [
      ...["exec", "--skip-git-repo-check", "--sandbox", "danger-full-access", "--model", model, "-c", "model_provider=gateway"],
      ...["-c", `model_providers.gateway={name="gateway",base_url="${url}/v1",env_key="KEY",supports_websockets=true}`],
      ...["-c", "analytics.enabled=false", "-c", "check_for_update_on_startup=false", QUESTION],
    ],
    env: { KEY: ADMIN_KEY },
  }),
  gemini: (url, model) => ({
    args: ["--prompt", QUESTION, "--model", model],
    env: { GOOGLE_GEMINI_BASE_URL: url, GEMINI_API_KEY: ADMIN_KEY, GEMINI_CLI_TRUST_WORKSPACE: "true" },
  }),
};

for (const [agent, model, script, settings] of [
  ["claude", "local-model", chatOnly, "[providers.local]\nendpoints = ['chat']\nbase_url = 'URL/v1'"],
  ["codex", "local-model", chatOnly, "[providers.local]\nendpoints = ['chat']\nbase_url = 'URL/v1'"],
  ["codex", "claude-opus-5-5", anthropic, "[providers.anthropic]\nbase_url = 'URL/v1'"],
  ["gemini", "gemini-2.5-flash", gemini, "[providers.gemini]\nbase_url = 'URL/v1beta/openai'"],
]) {
  test(`${agent} reads a file with ${model}`, async () => {
    const folder = await mkdtemp(join(tmpdir(), "agent-"));
    after(() => rm(folder, { recursive: true, maxRetries: 5 }));
    await writeFile(join(folder, "note.txt"), SECRET);
    await mkdir(join(folder, ".gemini"));
    const geminiSettings = { security: { auth: { selectedType: "gemini-api-key" } }, privacy: { usageStatisticsEnabled: false } };
    await writeFile(join(folder, ".gemini/settings.json"), JSON.stringify(geminiSettings));
    const provider = await serve(script(folder));
    const gateway = await start({ config: settings.replace("URL", provider) });
    const { args, env } = AGENTS[agent](gateway.url, model);
    // The scripted provider refuses to be a proxy, so an agent can reach nothing else.
    const closed = { HTTPS_PROXY: provider, NO_PROXY: "127.0.0.1", HOME: folder, PATH: dirname(process.execPath) + delimiter + process.env.PATH };
    const program = join(import.meta.dirname, "node_modules/.bin", agent);
    const running = promisify(execFile)(program, args, { cwd: folder, env: { ...closed, ...env }, timeout: 120_000 });
    running.child.stdin.end();
    const { stdout, stderr } = await running;
    assert.match(stdout, new RegExp(`The note says ${SECRET}`), stderr);

    const calls = (await gateway.api("/calls")).data.filter((call) => call.stream);
    assert.deepEqual(new Set(calls.map((call) => `${call.outcome} ${call.input_tokens} ${call.output_tokens}`)), new Set(["ok 100 10"]));
    if (agent === "claude") {
      assert.ok(calls.every((call) => call.session && call.user && !call.user.includes(call.session)));
    }
  });
}
