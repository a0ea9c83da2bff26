// Single sign-on, in Chromium against a certified OpenID provider.

import assert from "node:assert/strict";
import { test } from "node:test";

import { CLIENT_SECRET, newKey, signInAs, signed, startIssuer } from "./issuer.js";
import { ADMIN_KEY, assertAccessible, launch, newPage, start } from "./support.js";

const accounts = {
  ada: { email: "ada@example.com", groups: ["platform"] },
  grace: { email: "grace@example.com", email_verified: true, groups: ["platform"] },
  twin: { email: "grace@example.com", email_verified: true, groups: ["platform"] },
  alan: { email: "Alan@Example.com", email_verified: true, groups: ["shop-team"] },
  mallory: { email: "mallory@example.com", email_verified: false },
  eve: { email: "eve@example.com.evil.test", email_verified: true, groups: ["platformers"] },
};
const ROLES = `{ group = "platform", role = "admin" }, { group = "shop-*", role = "editor", project = "shop" },
  { email = "*@example.com", role = "viewer", project = "default" }`.replace("\n", "");

const [issuer, browser] = await Promise.all([startIssuer(accounts), launch()]);
const gateway = await start({ config: `upstream = "http://127.0.0.1:9/v1"\n${issuer.config(ROLES)}`, env: { SSO_SECRET: CLIENT_SECRET } });
issuer.serve(gateway.url);

const press = (page, name) => page.getByRole("button", { name, exact: true }).first().click();
const sees = (page, text) => page.getByText(text).filter({ visible: true }).first().waitFor();
const isSignedIn = async (page) => (await (await page.request.get("/ui/projects")).text()).includes("Sign out");

async function visit(login, path = "") {
  const page = await newPage(browser, gateway.url);
  await page.goto(`/ui/${path}`);
  await signInAs(page, login);
  return page;
}

async function assertRefused(login, cause) {
  const page = await visit(login);
  assert.match(await page.getByRole("alert").textContent(), cause);
  assert.equal(await isSignedIn(page), false);
  await page.close();
}

test("roles and projects come from groups and verified addresses, and history names the person", async () => {
  const alan = await visit("alan", "new-prompt");
  assert.deepEqual(await alan.locator(".who > *").allTextContents(), ["Alan@Example.com", "editor"]);
  await alan.getByLabel("Name", { exact: true }).fill("greet");
  await alan.getByLabel("Text", { exact: true }).fill("Hello");
  await press(alan, "Create prompt");
  await sees(alan, "Created version 1.");
  const [entry] = (await gateway.api("/audit?action=version.created")).data;
  assert.deepEqual([entry.actor, entry.project], ["Alan@Example.com", "shop"]);
  for (const [path, status] of Object.entries({
    "calls?project=default": 200,
    "new-prompt?project=default": 403,
    "calls?project=other": 403,
    "people?project=shop": 403,
  })) assert.equal((await alan.goto(`/ui/${path}`)).status(), status, path);
  await alan.goto("/ui/projects");
  assert.deepEqual(await alan.locator("td .name").allTextContents(), ["default", "shop"]);
  assert.deepEqual((await gateway.api("/keys")).data, []);
  await alan.close();
});

test("someone who matches no rule gets nothing", async () => {
  await assertRefused("mallory", /has no role here/);
  await assertRefused("eve", /has no role here/);
  await assertRefused("nobody", /access_denied/);
  assert.equal((await gateway.api("/people")).data.length, 1);
});

test("an approval needs another person, whichever of their keys someone uses", async () => {
  await gateway.api("/prompts", { name: "guarded", content: "One" });
  await gateway.api("/prompts/guarded/labels/production/protection", {}, "PUT");
  const ada = await visit("ada", "keys");
  await ada.getByLabel("Name", { exact: true }).fill("adas-script");
  await ada.getByLabel("Role").selectOption("admin");
  await press(ada, "Create key");
  const withKey = async (key, method, path, body) => {
    const reply = await fetch(`${gateway.url}/api/v1${path}`, { method, body: JSON.stringify(body), headers: { "x-api-key": key } });
    return reply.json();
  };
  const own = await ada.locator(".result pre").textContent();
  const { key: second } = await withKey(own, "POST", "/keys", { name: "second-hand", role: "admin" });
  const namesake = await withKey(own, "POST", "/keys", { name: "Ada@example.com", role: "app" });
  assert.match(namesake.error.message, /A person has this name/);
  const shared = await gateway.api("/keys", { name: "shared", role: "admin" });
  const { key: rotated } = await withKey(own, "POST", `/keys/${shared.id}/rotate`, {});

  await ada.goto("/ui/prompts/guarded/release/review?version=1");
  await press(ada, "Request to move production to v1");
  await sees(ada, "waits for approval");
  const [{ id }] = (await gateway.api("/approvals")).data;
  for (const key of [own, second, rotated]) assert.equal((await withKey(key, "POST", `/approvals/${id}/approve`, {})).error.code, "self_approval");
  await withKey(own, "POST", `/approvals/${id}/withdraw`, {});

  const { approval_id } = await withKey(second, "PUT", "/prompts/guarded/labels/production", { version: 1 });
  await ada.goto(`/ui/approvals/${approval_id}`);
  await sees(ada, "Another admin must approve");
  const token = await ada.locator("[name=token]").first().inputValue();
  assert.equal((await ada.request.post(`/ui/approvals/${approval_id}`, { form: { token, decision: "approve" } })).status(), 403);
  const grace = await visit("grace", `approvals/${approval_id}`);
  await press(grace, "Approve");
  await sees(grace, "approved by grace@example.com");

  await gateway.api("/prompts/guarded/versions", { content: "Two" });
  await grace.goto("/ui/prompts/guarded/release/review?version=2");
  await press(grace, "Request to move production to v2");
  await sees(grace, "waits for approval");
  const twin = await visit("twin", `approvals/${(await gateway.api("/approvals")).data[0].id}`);
  await sees(twin, "Another admin must approve");
  await sees(twin, "grace@example.com (twin)");
  await twin.close();

  await grace.goto("/ui/people");
  grace.problems.length = 0;
  await assertAccessible(grace);
  await sees(grace, "shared");
  await grace.getByRole("row", { name: "ada@example.com" }).getByRole("button", { name: "End sessions" }).click();
  await sees(grace, "Ended their sessions.");
  assert.deepEqual([await isSignedIn(ada), await isSignedIn(grace)], [false, true]);
  assert.ok((await withKey(own, "GET", "/prompts")).data);
  await Promise.all([ada.close(), grace.close()]);
});

test("a wrong, expired or replayed token signs nobody in", async () => {
  const earlier = issuer.lastToken;
  const changed = (changes) => (claims) => signed({ ...claims, ...changes }, issuer.key);
  for (const [tamper, cause] of [
    [(claims) => signed(claims, { ...newKey(), kid: issuer.key.kid }), /ignature/],
    [(claims) => signed(claims, newKey()), /ignature/],
    [(claims) => signed(claims, issuer.key, "none"), /not valid/],
    [changed({ exp: Math.floor(Date.now() / 1000) - 5 }), /xpired/],
    [changed({ aud: "another" }), /audience/],
    [changed({ aud: ["promptgate", "another"], azp: "another" }), /another client/],
    [changed({ iss: "https://elsewhere.example" }), /issuer/],
    [changed({ nonce: undefined }), /nonce/],
    [() => earlier, /nonce/],
    [() => "nonsense", /no valid tokens/],
  ]) {
    issuer.tamper = tamper;
    await assertRefused("grace", cause);
  }
  issuer.tamper = changed({});
  const page = await visit("grace");
  issuer.tamper = undefined;
  assert.ok(await isSignedIn(page));
  await page.close();
});

test("an answer works once, and only in the browser that asked for it", async () => {
  const [page, other] = [await newPage(browser, gateway.url), await newPage(browser, gateway.url)];
  const callback = page.waitForRequest(/sso\/callback/);
  const question = page.waitForRequest(/code_challenge/);
  await page.goto("/ui/sso?next=//elsewhere.example/ui/");
  const flowCookies = await page.context().cookies();
  await page.getByLabel("Login").fill("grace");
  await page.keyboard.press("Enter");
  await sees(page, "Sign out");
  const [answer, token] = [(await callback).url(), issuer.lastToken];
  assert.equal(new URL(page.url()).origin, gateway.url);

  await other.goto(answer);
  await sees(other, "did not start that sign-in");
  await other.context().addCookies(flowCookies.filter((cookie) => cookie.name.startsWith("promptgate_sso")));
  await other.goto(answer);
  await sees(other, "invalid_grant");

  // Even an issuer that gave the same token for a new code could not make it work twice.
  await other.context().addCookies(flowCookies.filter((cookie) => cookie.name.startsWith("promptgate_sso")));
  issuer.tamper = () => token;
  await other.goto((await question).url());
  await other.getByLabel("Login").fill("grace");
  await other.keyboard.press("Enter");
  await sees(other, "That sign-in has been used.");
  issuer.tamper = undefined;
  assert.equal(await isSignedIn(other), false);
  await Promise.all([page.close(), other.close()]);
});

test("a new signing key works at once, and the old one does not", async () => {
  const old = issuer.key;
  issuer.serve(gateway.url);
  const page = await visit("grace");
  assert.ok(await isSignedIn(page));
  issuer.tamper = (claims) => signed(claims, old);
  await assertRefused("grace", /ignature/);
  issuer.tamper = undefined;

  accounts.grace = { email: "grace@elsewhere.example", email_verified: true, groups: [] };
  await assertRefused("grace", /has no role here/);
  assert.equal(await isSignedIn(page), false);
  await page.close();
});

test("keys and open sessions work while the issuer is down", async () => {
  const ada = await visit("ada");
  issuer.isDown = true;
  const late = await start({ config: `upstream = "http://127.0.0.1:9/v1"\n${issuer.config(ROLES)}`, env: { SSO_SECRET: CLIENT_SECRET } });
  const page = await newPage(browser, late.url);
  await page.goto("/ui/sso");
  await sees(page, "Keys still work");
  await assertAccessible(page);
  await page.getByLabel("Gateway key").fill(ADMIN_KEY);
  await press(page, "Sign in with a key");
  await sees(page, "Sign out");
  assert.deepEqual([await isSignedIn(ada), await late.echo("Hi")], [true, "system: Hi"]);
  assert.ok(!(gateway.log() + late.log()).includes(CLIENT_SECRET) && !gateway.log().includes(issuer.lastToken));
});
