// A converted Dotprompt file gives what Dotprompt's own renderer gives.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { after, test } from "node:test";

import { Dotprompt } from "dotprompt";

import { ADMIN_KEY, start } from "./support.js";

const FRONT = `---
model: gemini-2.5-flash
input:
  schema:
    name: string, who asks
    count: integer
    flag: boolean
    nothing?: string
    absent?(array): string
    tags(array, some labels): string
    scores(object):
      (*): number
    user(object):
      name: string
    docs(array):
      title: string
      lines(array): string
output:
  format: json
  schema:
    answer: string, the answer
    mood?(enum, how it feels): [glad, sad]
    sources?(array):
      url: string
      extra?: any
---
`;
const VALUES = {
  name: `Zoë <"&'> {{x}}`,
  count: 0,
  flag: false,
  nothing: null,
  absent: null,
  tags: ["a", "b"],
  scores: { x: 1.5, y: 2 },
  user: { name: "Ada" },
  docs: [{ title: "one", lines: ["1", "2"] }, { title: "two", lines: [] }],
  url: "https://example.com/a.png",
};
const PARTIALS = { sign: "Signed, {{name}}.\n" };
const HISTORY = [{ role: "user", content: "Before" }];

const gateway = await start();
const folder = mkdtempSync(join(tmpdir(), "promptgate-"));
after(() => rmSync(folder, { recursive: true }));

async function assertSame(prefix, sources) {
  const files = sources.map((_, index) => `${prefix}${index}.prompt`);
  files.forEach((file, index) => writeFileSync(join(folder, file), sources[index]));
  writeFileSync(join(folder, "_sign.prompt"), PARTIALS.sign);
  const env = { PROMPTGATE_ADMIN_KEY: ADMIN_KEY, PROMPTGATE_URL: gateway.url, HOME: folder };
  for (const command of [["convert", ...files, "--out", prefix], ["push", prefix]]) {
    execFileSync(resolve(process.env.PROMPTGATE), ["prompt", ...command], { env, cwd: folder, stdio: "pipe" });
  }
  for (const [index, source] of sources.entries()) {
    const messages = source.includes("{{history}}") ? HISTORY.map(({ role, content }) => ({ role, content: [{ text: content }] })) : [];
    const theirs = await new Dotprompt({ partials: PARTIALS }).render(source, { input: VALUES, messages });
    const ours = await gateway.api(`/prompts/${prefix}${index}/compile`, { variables: { ...VALUES, history: HISTORY } });
    const part = ({ text, media }) => (media ? { type: "image_url", image_url: { url: media.url } } : { type: "text", text });
    const expected = theirs.messages.map(({ role, content }) => ({
      role: role.replace("model", "assistant"),
      content: content.length === 1 && content[0].text ? content[0].text : content.map(part),
    }));
    assert.deepEqual(ours.content, expected, source);
    assert.deepEqual(ours.config.response_format?.json_schema.schema ?? null, JSON.parse(JSON.stringify(theirs.output?.schema ?? null)));
  }
}

test("roles, helpers, partials and schemas", async () => {
  const bodies = [
    '{{role "system"}}\nHelp {{name}}.\n{{role "user"}}\nHi\n{{role "model"}}Hello{{history}}\n{{role "user"}}{{count}}\n',
    "See {{media url=url}} and\n{{> sign}}\n{{json docs}} {{json user indent=2}}",
    '{{#ifEquals user.name "Ada"}}yes{{else}}no{{/ifEquals}} {{#unlessEquals count 0}}a{{else if flag}}b{{else}}c{{/unlessEquals}}',
    "{{#each scores}}{{@key}}={{this}} {{/each}}{{#each docs as |doc i|}}{{i}} {{doc.title}} {{@root.name}} {{/each}}",
    "{% kept %} {# kept #} \\{{name}} { {{~name~}} } {{docs.[1].title}} {{docs.length}}",
  ];
  const untyped = "Hi {{name}}.\n{{#each user}}{{@key}}: {{.}}{{/each}}{{#each tags}}{{@key}}{{/each}}{{#docs}}{{title}}{{/docs}}\n";
  await assertSame("fixed", [...bodies.map((body) => FRONT + body), untyped]);
});

test("random templates", async () => {
  let seed = 1;
  const pick = (options) => options[(seed = (seed * 48271) % 2147483647) % options.length];
  const tag = (inside) => `{{${pick(["", "", "", "~"])}${inside}${pick(["", "", "", "~"])}}}`;
  const scopes = {
    root: { values: ["name", "count", "flag", "nothing", "tags", "user.name"], blocks: [["each docs", "doc"], ["each absent", "item"], ["each tags", "item"], ["with user", "user"]] },
    doc: { values: ["title", "this.title", "@index", "@last", "lines", "@root.count"], blocks: [["each lines", "item"]] },
    item: { values: ["this", "@first", "@index"], blocks: [] },
    user: { values: ["name", "../name", "../flag"], blocks: [] },
  };
  const template = (scope, depth) => Array.from({ length: 4 }, () => {
    const { values, blocks } = scopes[scope];
    const [opening, inner] = pick([...blocks, [`if ${pick(values)}`, scope], [`unless ${pick(values)}`, scope]]);
    const block = () => tag(`#${opening}`) + template(inner, depth + 1) + pick(["", tag("else") + template(scope, depth + 1)]) + tag(`/${opening.split(" ")[0]}`);
    const text = () => pick(["\n", "\n", "\n  ", " ", "word", "a\n\n", "{ ", "%}", "{{! comment }}"]);
    // Handlebars adds two numbers that start a block, so a text comes before each value.
    return pick([text, text, () => `= ${tag(pick(values))}`, ...(depth < 2 ? [block] : [])])();
  }).join("");
  await assertSame("random", Array.from({ length: 200 }, () => `${FRONT}Start${template("root", 0)}end`));
});
