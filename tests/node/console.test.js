// The console's main journeys, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ADMIN_KEY, assertAccessible, launch, newPage, start } from "./support.js";

const MARKUP = `</textarea></pre><img src=x onerror=alert(1) class=planted><script>alert(2)</script>"'&amp;`;

const [gateway, browser] = await Promise.all([start(), launch()]);
const page = await newPage(browser, gateway.url);
const press = (name, on = page) => on.getByRole("button", { name, exact: true }).first().click();
const follow = (name) => page.getByRole("link", { name, exact: true }).first().click();
const fill = (name, text, on = page) => on.getByLabel(name, { exact: true }).first().fill(text);
const sees = (text, on = page) => on.getByText(text).filter({ visible: true }).first().waitFor();
const production = (name) => gateway.echo(`@@@prompt:${name}|production@@@`, { prompt_variables: { user: "Ada" } });

test("the one-time link signs in, and an empty installation shows how to call", async () => {
  await page.goto(gateway.signInUrl);
  await sees("Send your first call");
  await assertAccessible(page);
  for (const name of await page.locator(".sidebar nav a").allTextContents()) {
    if (["Overview", "Playground", "Providers", "Projects", "Erasure"].includes(name)) continue;
    await follow(name);
    assert.notEqual(await page.locator(".empty .muted").textContent(), "", `${name} says what to do next`);
    if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/empty-${name}.png` });
    await assertAccessible(page);
  }
  await follow("Overview");
  await gateway.echo("Hello");
  await sees("Median latency");
});

test("create, edit, promote and roll back", async () => {
  await follow("Prompts");
  await follow("New prompt");
  await fill("Name", "no|pipes");
  await fill("Text", "Greet {{user}} warmly.");
  await page.locator("[name='var:user']").fill("Grace");
  await sees("Greet Grace warmly.");
  assert.equal(await page.locator(".backdrop .variable").textContent(), "{{user}}");
  await press("Create prompt");
  await page.getByRole("alert").waitFor();
  await fill("Name", "shop/greet");
  await press("Create prompt");
  await sees("Created version 1.");
  assert.equal(await production("shop/greet"), "system: Greet Ada warmly.");

  await follow("Edit");
  await fill("Text", "Greet {{user}} briskly.");
  await press("Save as a new version");
  await sees("Saved version 2.");
  await follow("Promote");
  for (const label of ["staging", "production"]) {
    await fill("Label", label);
    await page.keyboard.press("Tab");
    await sees(`Move ${label} to v2`);
  }
  assert.deepEqual([await page.locator("del").textContent(), await page.locator("ins").textContent()], ["warmly", "briskly"]);
  await fill("Reason", "Less fuss");
  await press("Move production to v2");
  await sees("Less fuss");
  assert.equal(await production("shop/greet"), "system: Greet Ada briskly.");
  await press("Roll back to v1");
  await sees("production is now on v1.");
  assert.equal(await production("shop/greet"), "system: Greet Ada warmly.");
});

test("the editor marks Jinja, shows an error at its line, and previews with a recent call's values", async () => {
  const content = [{ role: "system", content: "Hi." }, { role: "user", content: "Read:\n{% for doc in docs %}{{ doc.title }};{% endfor %}" }];
  await gateway.api("/prompts", { name: "reader", content, template_format: "jinja" });
  await gateway.echo("@@@prompt:reader@@@", { prompt_variables: { docs: [{ title: "One" }, { title: MARKUP }] } });
  const editor = await newPage(browser, gateway.url, { storageState: await page.context().storageState() });
  await editor.goto("/ui/prompts/reader/edit");
  await sees("These values are from a recent call", editor);
  await sees(`One;${MARKUP};`, editor.locator("[data-preview]"));
  assert.deepEqual(await editor.locator(".backdrop .tag").allTextContents(), ["{% for doc in docs %}", "{% endfor %}"]);
  const second = editor.getByLabel("Message", { exact: true }).nth(1);
  await second.fill("Read:\n{{ docs|shout }}\nDone.");
  await sees("line 2: there is no filter named shout", editor.locator(".message").nth(1));
  assert.equal(await editor.locator(".backdrop .wrong").textContent(), "{{ docs|shout }}\n");
  await assertAccessible(editor);
  await second.fill("{{ docs|length }} to read.");
  await sees("2 to read.", editor);
  assert.equal(await editor.locator(".wrong, [data-error-line]").count(), 0);
  await press("Save as a new version", editor);
  await sees("Saved version 2.", editor);
  assert.equal((await gateway.api("/prompts/reader/versions/2")).template_format, "jinja");

  await gateway.api("/prompts", { name: "linked", content: "You look after {{customer}} and their orders." });
  await gateway.echo("You look after Bo and their orders.");
  await editor.goto("/ui/prompts/linked/edit");
  await sees("You look after Bo and their orders.", editor);
  await fill("Text", "{% if customer %}Hi{% endif %}", editor);
  await sees("looks like Jinja", editor);
  await editor.close();
});

test("a conflicting save keeps the text", async () => {
  await follow("Edit");
  await fill("Text", "Mine, {{user}}.");
  await gateway.api("/prompts/shop/greet/versions", { content: "Theirs." });
  await press("Save as a new version");
  await sees("saved v3 while you were editing");
  assert.equal(await page.getByLabel("Text", { exact: true }).inputValue(), "Mine, {{user}}.");
  await assertAccessible(page);
  const cookies = await page.context().cookies();
  await page.request.post("/ui/sign-in", { form: { key: ADMIN_KEY } });
  assert.notDeepEqual(await page.context().cookies(), cookies);
  await press("Save mine as v4");
  await sees("Saved version 4.");
});

test("replay, start a split, watch it and withdraw it", async () => {
  await follow("Replay");
  await press("Estimate the cost");
  await press("Start the replay");
  await sees("system: Mine, Ada.");
  await page.goto("/ui/prompts/shop%2Fgreet/release/review?version=4");
  await fill("Share, in %", "25");
  await fill("Tolerance, in % or points", "5");
  await press("Start the rollout");
  await sees("Rollout on production");
  assert.equal((await gateway.api("/rollouts")).data[0].guard.tolerance, 0.05);
  await production("shop/greet");
  await sees(/, 1 call$/);
  await press("Withdraw");
  await sees("production is now on v1.");
});

test("an editor asks, an admin approves, and revoking the key signs it out", async () => {
  await press("Protect");
  await sees("now needs approval");
  await follow("Keys");
  await fill("Name", "ed");
  await page.getByLabel("Role").selectOption("editor");
  await press("Create key");
  const editor = await newPage(browser, gateway.url);
  await editor.goto("/ui/prompts/shop%2Fgreet/release/review?version=2");
  await assertAccessible(editor);
  await fill("Gateway key", await page.locator(".result pre").textContent(), editor);
  await editor.keyboard.press("Enter");
  await press("Request to move production to v2", editor);
  await sees("waits for approval", editor);
  assert.equal(await editor.getByRole("link", { name: "Keys" }).count(), 0);

  await follow("Overview");
  await follow("Review");
  await fill("Reason", "Enter decides nothing");
  await page.keyboard.press("Enter");
  await press("Approve");
  await sees("approved by admin");
  await follow("Keys");
  await press("Revoke");
  await sees("Revoked the key.");
  await editor.reload();
  await sees("Gateway key", editor);
});

test("a chat prompt keeps what the editor has no field for", async () => {
  const parts = { role: "user", content: [{ type: "text", text: "Look" }], name: "ada" };
  const content = [{ role: "system", content: "\r\nOne\r\nTwo" }, { type: "placeholder", name: "history" }, parts];
  await gateway.api("/prompts", { name: "chat", content, config: { temperature: 0.5 } });
  await page.goto("/ui/prompts/chat/edit");
  await fill("Message", "\nOne\nTwo!");
  content[0].content += "!";
  await press("Add a message");
  await page.keyboard.type("Last");
  await page.keyboard.press("Control+Enter");
  await sees("Saved version 2.");
  const saved = await gateway.api("/prompts/chat/versions/2");
  assert.deepEqual([saved.content, saved.config], [[...content, { role: "user", content: "Last" }], { temperature: 0.5 }]);
});

test("open a call in the playground, compare variants and save one", async () => {
  await page.goto("/ui/calls?prompt=shop/greet&version=2");
  await page.locator("td a").first().click();
  await fill("Name", "helpful");
  await fill("Value", "true");
  await press("Score");
  await sees("Saved the score.");
  await follow("Open in playground");
  await press("Duplicate");
  await page.getByLabel("Text", { exact: true }).last().fill("Salute {{user}}.");
  await press("Run");
  await sees("system: Greet Ada briskly.");
  await sees("system: Salute Ada.");
  await assertAccessible(page);
  await page.locator("summary", { hasText: "Save" }).last().click();
  await page.getByRole("button", { name: "Save this variant" }).last().click();
  await press("Save as v5 of shop/greet");
  await sees("Saved as version 5");
  assert.equal((await gateway.api("/prompts/shop/greet/versions/5")).content, "Salute {{user}}.");
});

test("discover, ignore, rename a variable and register", async () => {
  const template = (city) => `You plan weekend trips for people who like to walk.\r\nCity: ${city}\r\nSuggest three things to do.`;
  for (const city of ["Lisbon", "Kyoto", "Oslo"]) await gateway.echo(template(city));
  await follow("Discovery");
  await follow("Review");
  await press("Ignore");
  await press("Show again");
  await follow("Review");
  await fill("Name for city", "destination");
  await fill("Name", "trips");
  await press("Register");
  await sees("Registered, with 3 calls.");
  assert.equal((await gateway.api("/prompts/trips/versions/1")).content, template("{{destination}}"));
});

test("from the registered prompt to an edited version on a tenth of the calls", async () => {
  await press("Turn on");
  await sees("Intercept is on. A call");
  await follow("Edit the prompt");
  await page.locator("main textarea").first().fill("You plan cycling trips.\nCity: {{destination}}");
  await press("Save as a new version");
  await sees("Rewritten: 3.");
  await press("Start the rollout");
  await sees("Rollout on production");
  const [{ split }] = (await gateway.api("/prompts/trips")).labels;
  assert.deepEqual(split.map((arm) => arm.weight), [90, 10]);
});

test("markup in prompts, calls and notes stays text on every page", async () => {
  const labels = ["production"];
  await gateway.api("/prompts", { name: "marked", content: MARKUP, description: MARKUP, tags: [MARKUP], labels, config: { note: MARKUP } });
  await gateway.api("/prompts/marked/versions", { content: `{{x}} ${MARKUP}`, commit_message: MARKUP });
  await gateway.api("/prompts/marked/labels/production", { version: 2, reason: MARKUP }, "PUT");
  await gateway.api("/keys", { name: MARKUP, role: "app" });
  for (const word of ["one", "two"]) await gateway.echo(`${MARKUP} This is a prompt that nobody has registered. Word: ${word}`);
  await gateway.echo("@@@prompt:marked@@@", { user: MARKUP, prompt_variables: { x: MARKUP, [MARKUP]: "" } });
  const [call] = (await gateway.api("/calls")).data;
  await gateway.api(`/calls/${call.id}/scores`, { name: MARKUP.slice(0, 64), value: 1 });
  const [{ fingerprint }] = (await gateway.api("/prompts/discover")).data;
  const replay = await gateway.api("/replays", { prompt: "marked" });
  for (const path of [
    ...["", "/edit", "/compare", "/release", "/intercept", "/metrics"].map((tab) => `prompts/marked${tab}`),
    ...["prompts", "keys", "calls", "discovery", `calls/${call.id}`, `discovery/${fingerprint}`, `replays/${replay.id}`],
    ...["audit", "usage?by=user", "prompts/marked/settings", `calls?search=${encodeURIComponent(MARKUP)}`],
    `playground?call=${call.id}`,
    `prompts/${encodeURIComponent(MARKUP)}`,
  ]) {
    await page.goto(`/ui/${path}`);
    await sees("onerror=alert(1)");
    await page.waitForLoadState("networkidle");
    assert.deepEqual([await page.locator(".planted, main script").count(), page.problems], [0, []], path);
  }
});

test("a dataset gets a file and a call, and an item is edited", async () => {
  await gateway.echo(MARKUP);
  await follow("Datasets");
  await sees("There are no datasets yet.");
  await fill("Name", "shop/cases");
  await press("Create dataset");
  const upload = async (text) => {
    await page.getByLabel("File", { exact: true }).setInputFiles({ name: "cases.csv", mimeType: "text/csv", buffer: Buffer.from(text, "latin1") });
    await press("Import");
  };
  await upload('q;expected\n"open;1\n');
  await sees("line 2 opens a quote");
  await upload("Our cases\r\nQ;Expected\r\nCafé;yes\r\n");
  await sees("Added 1 item.");
  await page.locator("tbody a").first().click();
  await page.locator("[name=expected]").fill("no");
  await press("Save");
  await sees("Saved the item.");

  await page.goto(`/ui/calls/${(await gateway.api("/calls")).data[0].id}`);
  await press("Add this call");
  await follow("Open shop/cases");
  await sees("class=planted");
  assert.equal(await page.locator(".planted").count(), 0);
  const [download] = await Promise.all([page.waitForEvent("download"), follow("Export CSV")]);
  assert.match(Buffer.concat(await (await download.createReadStream()).toArray()).toString(), /^"q","expected".*\n"Café","no"/);
});

test("an evaluator is made, an experiment passes a gate, and a call gets a thumb", async () => {
  await gateway.api("/prompts", { name: "tested", content: "Answer {{q}}", labels: ["production"], config: { model: "echo" } });
  await gateway.api("/prompts/tested/versions", { content: "Politely answer {{q}}" });
  await gateway.api("/datasets", { name: "questions" });
  await gateway.api("/datasets/questions/items", { items: [...Array(8).keys()].map((n) => ({ variables: { q: `${n} ${MARKUP}` }, expected: MARKUP })) });
  await page.goto("/ui/prompts/tested/evaluate");
  await follow("an evaluator");
  await follow("Regex");
  await page.getByLabel("Pattern").waitFor();
  await fill("Name", "polite");
  await fill("Pattern", "(Polite");
  await press("Create evaluator");
  await sees("unclosed group");
  await fill("Pattern", "Rude");
  await press("Create evaluator");
  await sees("Agreement with people");
  await fill("Pattern", "Polite");
  await press("Save");
  await sees("Saved.");

  await page.goto("/ui/prompts/tested/evaluate");
  await page.locator("form[action$='/gate'] [name=dataset]").selectOption("questions");
  await press("Set the gate");
  await sees("a mean of 0.9 from 'polite'");
  await press("Score live calls");
  await sees("Live scoring is on.");
  await page.locator("form[action$='/start'] [name=dataset]").selectOption("questions");
  await press("Estimate the cost");
  await sees("The experiment makes 16 calls");
  await press("Start the experiment");
  await sees("16 of 16 calls");
  await sees("better");
  assert.match(await page.locator(".grid ins").first().textContent(), /Politely/);
  assert.deepEqual([await page.locator(".planted, main script").count(), page.problems], [0, []]);

  await gateway.api("/prompts/tested/labels/production/protection", {}, "PUT");
  const { approval_id } = await gateway.api("/prompts/tested/labels/production", { version: 2 }, "PUT");
  await page.goto(`/ui/approvals/${approval_id}`);
  await sees("Latest results of v2");
  await sees("On questions");

  await page.goto(`/ui/calls/${(await gateway.api("/calls")).data[0].id}`);
  await press("Thumbs down");
  await page.getByRole("button", { name: "Thumbs down", pressed: true }).waitFor();
  await sees("thumbs: false");
});

test("the model and its parameters have fields, and an unedited config stays as it is", async () => {
  const config = { tools: [], temperature: 0.25, model: "echo", max_completion_tokens: 9, top_p: "odd" };
  await gateway.api("/prompts", { name: "tuned", content: "You advise {{name}} about gardens and houseplants.", config });
  await page.goto("/ui/prompts/tuned/edit");
  await press("Save as a new version");
  await sees("Nothing has changed");
  await follow("Edit");
  await fill("Temperature", "warm");
  await press("Save as a new version");
  await sees("Temperature must be a number");
  await fill("Temperature", "");
  await fill("Max tokens", "100");
  await fill("Reasoning", "low");
  await press("Save as a new version");
  await sees("Saved version 2.");
  const saved = (await gateway.api("/prompts/tuned/versions/2")).config;
  assert.deepEqual(saved, { tools: [], model: "echo", max_completion_tokens: 100, top_p: "odd", reasoning_effort: "low" });
});

test("a call that was linked by its text is found by a word, and opens in the playground as its version", async () => {
  await gateway.echo("", { messages: [{ role: "system", content: "You advise Bo about gardens and houseplants." }, { role: "user", content: "Ferns?" }] });
  await follow("Calls");
  await fill("Search", "FERNS");
  await page.keyboard.press("Enter");
  await sees("There are no older calls");
  await page.locator("td a").click();
  await follow("Open in playground");
  const values = ["[name=content]", "[name='var:name']", "[name=text]"].map((field) => page.locator(field).inputValue());
  assert.deepEqual(await Promise.all(values), ["You advise {{name}} about gardens and houseplants.", "Bo", "Ferns?"]);
});

test("a prompt is renamed, and deleted after a warning", async () => {
  await page.goto("/ui/prompts/tuned/settings");
  await fill("Name", "garden");
  await press("Rename");
  await sees("Renamed.");
  await gateway.api("/prompts", { name: "outer", content: "@@@prompt:garden@@@" });
  await press("Delete prompt");
  await sees("type its name");
  await fill("Type the prompt's name to confirm", "garden");
  await press("Delete prompt");
  await sees("Other prompts have references");
  await press("Delete anyway");
  await sees("Deleted garden.");
  await follow("Audit log");
  await sees("prompt.deleted");
});

test("a webhook is made, its delivery is sent again, and it is deleted", async () => {
  await follow("Webhooks");
  await fill("URL", `${gateway.url}/nowhere`);
  await press("Create webhook");
  await sees("whsec_");
  await gateway.api("/prompts", { name: "hooked", content: "Hi" });
  await follow("Deliveries");
  await press("Send again");
  await sees("being sent again");
  await follow("View all webhooks");
  await press("Delete");
  await sees("There are no webhooks yet.");
});

test("usage is downloaded, and a user is erased", async () => {
  await gateway.echo("Hi", { user: "zelda" });
  await follow("Usage");
  await follow("User");
  await sees("zelda");
  const csv = async () => (await page.request.get("/ui/usage/csv?by=user")).text();
  assert.match(await csv(), /^user,day,call_count.*"zelda"/s);
  await follow("Erasure");
  await fill("User, exactly as the calls show it", "zelda");
  await press("Erase");
  await sees("Erased 1 call");
  assert.doesNotMatch(await csv(), /zelda/);
});
