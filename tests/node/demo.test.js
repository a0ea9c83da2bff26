// Every page of `promptgate demo`, light, dark and at phone width. SCREENSHOTS names a folder for pictures of them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import { assertAccessible, launch, newPage, start } from "./support.js";

const { SCREENSHOTS } = process.env;
const [gateway, browser] = await Promise.all([start({ command: "demo" }), launch()]);
const first = async (path) => (await gateway.api(path)).data[0];
const reply = "prompts/support%2Freply";
// Pictures look better with a minute of traffic.
await setTimeout(SCREENSHOTS ? 50_000 : 0);

/** Each page, with something that shows it to be alive. */
const PAGES = {
  overview: ["", "Running rollouts"],
  prompts: ["prompts", "2 prompts"],
  prompt: [reply, "Stop promising refunds"],
  chat: ["prompts/support%2Ftriage/edit", "Add a message"],
  edit: [`${reply}/edit`, "Be warm and plain"],
  compare: [`${reply}/compare`, "one sentence"],
  release: [`${reply}/release`, "Rollout on production"],
  review: [`${reply}/release/review?version=3`, "Step by step"],
  metrics: [`${reply}/metrics`, "Score: helpful"],
  replays: [`${reply}/replays`, "8 of 8"],
  replay: [`replays/${(await first("/replays")).id}`, "[Simulated]"],
  approval: [`approvals/${(await first("/approvals")).id}`, "who does what next"],
  playground: ["playground?prompt=support/reply", "customer"],
  calls: ["calls", "helpdesk"],
  call: [`calls/${(await first("/calls?prompt=support/reply&outcome=ok")).id}`, "[Simulated]"],
  datasets: ["datasets", "Questions that customers asked"],
  dataset: ["datasets/helpdesk", "[Simulated]"],
  item: [`datasets/helpdesk/items/${(await first("/datasets/helpdesk/items")).id}`, "View its call"],
  evaluate: [`${reply}/evaluate`, "Estimate the cost"],
  scoring: ["prompts/trip-planner/evaluate", "Cost today"],
  withdrawn: ["prompts/trip-planner/release", "The candidate is worse: score:tone"],
  evaluators: ["evaluators", "Fits in a text message"],
  evaluator: ["evaluators/tone", "Too lenient"],
  experiments: ["experiments", "helpdesk"],
  experiment: [`experiments/${(await first("/experiments?prompt=support/reply")).id}`, "Regressions come first"],
  discovery: ["discovery", "edited copy of summarise"],
  cluster: [`discovery/${(await first("/prompts/discover?agent=old-digest")).fingerprint}`, "Drift"],
  intercept: ["prompts/trip-planner/intercept", "The provider would get"],
  settings: [`${reply}/settings`, "Delete prompt"],
  search: ["calls?search=charged+twice", "back to"],
  sessions: ["sessions", "order-agent"],
  session: [`sessions/timeline?id=${(await gateway.api("/sessions")).data.find((session) => session.call_count === 3 && !session.error_count).id}`, "find_order"],
  usage: ["usage?days=1&by=agent", "Used"],
  providers: ["providers", "simulated_failure"],
  audit: ["audit", "label.moved"],
  webhooks: ["webhooks", "label.*"],
  deliveries: [`webhooks/${(await first("/webhooks")).id}`, "delivered"],
  people: ["people", "/ui/sso/callback"],
  erasure: ["erasure", "What remains"],
  keys: ["keys", "demo-editor"],
  projects: ["projects", "current"],
  missing: ["prompts/nothing", "There is no prompt"],
};

const signedIn = await newPage(browser, gateway.url);
await signedIn.goto(gateway.signInUrl);
const storageState = await signedIn.context().storageState();
await signedIn.close();

for (const [look, options] of Object.entries({
  light: {},
  "dark-phone": { colorScheme: "dark", viewport: { width: 375, height: 740 } },
  ...(SCREENSHOTS && { dark: { colorScheme: "dark" }, "light-phone": { viewport: { width: 375, height: 740 } } }),
})) {
  test(`every page is alive, accessible and no wider than the window: ${look}`, async () => {
    const page = await newPage(browser, gateway.url, { storageState, ...options });
    for (const [name, [path, sign]] of Object.entries(PAGES)) {
      await page.goto(`/ui/${path}`);
      await page.locator("main").getByText(sign).filter({ visible: true }).first().waitFor();
      await page.getByText("are simulated").waitFor();
      if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${name}-${look}.png`, fullPage: !["calls", "search", "audit"].includes(name) });
      await assertAccessible(page);
      assert.equal(await page.evaluate("document.documentElement.scrollWidth - innerWidth"), 0, name);
    }
    await page.close();
  });
}
