// Pages work as plain links and forms. This sends the forms without leaving the page, so that an error loses nothing
// that was typed, and adds the editor's marks, the preview and live figures.
"use strict";

const SCRIPTED = { "x-promptgate-console": "1" };
const MARKS = {
  plain: /(\{\{ *[\p{L}\p{N}\p{M}_.-]+ *\}\}|(?<!\\)@@@(?:prompt|langfusePrompt):[^\n]*?@@@)/u,
  jinja: /(\{\{.*?\}\}|\{%.*?%\}|\{#.*?#\}|(?<!\\)@@@(?:prompt|langfusePrompt):[^\n]*?@@@)/su,
};
/** @type {Record<string, Intl.DateTimeFormatOptions>} */
const TIME_FORMATS = {
  day: { month: "short", day: "numeric", timeZone: "UTC" },
  clock: { hour: "2-digit", minute: "2-digit", hourCycle: "h23" },
  seconds: { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" },
  full: { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" },
};

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
let hasUnsavedText = false;
let previewTimer = 0;
let previewRound = 0;

/** @type {(within: ParentNode, selector: string) => HTMLElement[]} */
const all = (within, selector) => [...within.querySelectorAll(selector)].filter((own) => own instanceof HTMLElement);

/** @param {string} text */
function toast(text) {
  const place = document.getElementById("toast");
  place?.replaceChildren(text);
  setTimeout(() => place?.textContent === text && place.replaceChildren(), 6000);
}

/** @type {(className: string, ...children: (string | Node)[]) => HTMLElement} */
function marked(className, ...children) {
  const element = Object.assign(document.createElement("mark"), { className });
  element.append(...children);
  return element;
}

/**
 * @param {HTMLTextAreaElement} area
 * @param {number} [wrongLine] The line that has an error, from 1.
 */
function mark(area, wrongLine) {
  const isJinja = area.closest("[data-content]")?.querySelector("select")?.value === "jinja";
  /** @param {string} source */
  const pieces = (source) => source.split(isJinja ? MARKS.jinja : MARKS.plain).map((text, index) => {
    return index % 2 ? marked(text.startsWith("@") ? "reference" : text.startsWith("{{") ? "variable" : "tag", text) : text;
  });
  const lines = `${area.value}\n`.split(/(?<=\n)/);
  const at = wrongLine ? Math.min(wrongLine, lines.length) - 1 : lines.length;
  const wrong = lines.slice(at, at + 1).map((line) => marked("wrong", line));
  area.previousElementSibling?.replaceChildren(...pieces(lines.slice(0, at).join("")), ...wrong, ...pieces(lines.slice(at + 1).join("")));
  area.ariaInvalid = wrongLine ? "true" : null;
}

/**
 * Moves the preview's error to the editor that it is about.
 * @type {(form: HTMLFormElement, place: HTMLElement) => void}
 */
function showErrorInPlace(form, place) {
  all(form, ".editor + [data-error-line]").forEach((old) => old.remove());
  enhance(form);
  const [error] = all(place, "[data-error-line]");
  const content = error && all(form, "[data-content]")[Number(error.dataset.errorVariant)];
  const area = content?.querySelectorAll("textarea")[Number(error?.dataset.errorMessage)];
  if (!error || !area) return;
  mark(area, Number(error.dataset.errorLine));
  area.parentElement?.after(error);
}

/** @param {ParentNode} within */
function enhance(within) {
  for (const time of within.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    const format = TIME_FORMATS[time.dataset.format ?? "full"];
    const year = date.getFullYear() === new Date().getFullYear() || time.dataset.format ? undefined : "numeric";
    [time.title, time.textContent] = [time.dateTime, date.toLocaleString(undefined, { ...format, year })];
  }
  all(within, ".editor textarea").forEach((area) => area instanceof HTMLTextAreaElement && mark(area));
}

/** @type {(place: Element, html: string) => void} */
function fill(place, html) {
  // It is the gateway's own markup, in which every text is escaped.
  place.innerHTML = html;
  enhance(place);
}

/** @type {(file: File) => Promise<string>} */
function base64(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(String(reader.result).split("base64,")[1] ?? "");
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}

/** @type {(url: string, form: HTMLFormElement, button?: HTMLElement | null) => Promise<Response>} */
async function post(url, form, button) {
  const body = new URLSearchParams();
  for (const [name, value] of new FormData(form, button)) body.append(name, value instanceof File ? await base64(value) : value);
  return fetch(url, { method: "POST", headers: SCRIPTED, body });
}

/** @type {() => Promise<Document>} */
async function thisPageAgain() {
  return new DOMParser().parseFromString(await fetch(location.href).then((reply) => reply.text(), () => ""), "text/html");
}

/**
 * For someone who has signed in again in another tab. Says whether the token has changed.
 * @param {HTMLFormElement} form
 */
async function renewToken(form) {
  const [field] = all(form, "[name=token]");
  const token = (await thisPageAgain()).querySelector("[name=token]")?.getAttribute("value");
  if (!field || !token || token === field.getAttribute("value")) return false;
  field.setAttribute("value", token);
  return true;
}

/** @type {(form: HTMLFormElement, button: HTMLElement | null) => Promise<void>} */
async function submit(form, button) {
  const result = form.querySelector(":scope > .result");
  if (!result || form.ariaBusy || (button?.dataset.confirm && !confirm(button.dataset.confirm))) return;
  if (button instanceof HTMLButtonElement && button.name === "save") {
    button.value = String(all(form, "[name=save]").indexOf(button));
  }
  form.ariaBusy = "true";
  try {
    const send = () => post(form.getAttribute("action") ?? "", form, button);
    let reply = await send();
    if (reply.status === 403 && (await renewToken(form))) reply = await send();
    const next = reply.headers.get("x-location");
    if (next) {
      sessionStorage.setItem("notice", decodeURIComponent(reply.headers.get("x-notice") ?? ""));
      hasUnsavedText = false;
      return location.assign(next);
    }
    fill(result, await reply.text());
    result.scrollIntoView({ block: "nearest" });
  } catch {
    toast("The gateway cannot be reached. What you typed is still here.");
  } finally {
    form.ariaBusy = null;
  }
}

/** @param {HTMLFormElement} form */
async function preview(form) {
  const [[place], [list], round] = [all(form, "[data-preview]"), all(form, ".variables"), ++previewRound];
  if (!place || !list) return;
  const html = await post(place.dataset.preview ?? "", form).then((reply) => reply.text(), () => undefined);
  if (html === undefined || round !== previewRound) return;
  fill(place, html);
  showErrorInPlace(form, place);
  const [found] = all(place, "[data-variables]");
  if (!found) return;
  /** @type {string[]} */
  const names = JSON.parse(found.dataset.variables ?? "[]");
  const fields = [...list.querySelectorAll("textarea")];
  // A field that is no longer needed keeps its value, in case its variable comes back.
  fields.forEach((field) => field.closest("label")?.toggleAttribute("hidden", !names.includes(field.name.slice(4))));
  for (const name of names.filter((name) => !fields.some((field) => field.name === `var:${name}`))) {
    const label = list.querySelector("template")?.content.firstElementChild?.cloneNode(true);
    if (!(label instanceof HTMLElement)) continue;
    label.firstChild?.replaceWith(name);
    label.querySelector("textarea")?.setAttribute("name", `var:${name}`);
    list.append(label);
  }
}

/** @param {HTMLFormElement | null} form */
function previewSoon(form) {
  clearTimeout(previewTimer);
  if (form) previewTimer = setTimeout(() => preview(form), 150);
}

/** @param {string} id */
async function keepFresh(id) {
  for (let region; (region = document.getElementById(id))?.dataset.refresh; ) {
    await new Promise((wake) => setTimeout(wake, 1000 * Number(document.getElementById(id)?.dataset.refresh)));
    const fresh = document.hidden ? null : (await thisPageAgain()).getElementById(id);
    const isInUse = region.querySelector(":focus-visible, [aria-busy], .result > *") || String(getSelection());
    if (!fresh || isInUse) continue;
    enhance(fresh);
    if (fresh.textContent !== region.textContent) region.replaceWith(fresh);
  }
}

/** @type {Record<string, (button: HTMLElement, item: Element | null) => unknown>} */
const actions = {
  theme() {
    const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    localStorage.setItem("theme", (root.dataset.theme = isDark ? "light" : "dark"));
  },
  menu: (button) => (button.ariaExpanded = String(button.ariaExpanded !== "true")),
  copy(button) {
    const code = button.nextElementSibling;
    // There is no clipboard on plain HTTP, other than on loopback.
    if (!navigator.clipboard) return code && getSelection()?.selectAllChildren(code);
    return navigator.clipboard.writeText(code?.textContent ?? "").then(() => toast("Copied."));
  },
  add(button) {
    const template = button.parentElement?.previousElementSibling;
    if (!(template instanceof HTMLTemplateElement)) return;
    template.before(template.content.cloneNode(true));
    template.previousElementSibling?.querySelector("textarea")?.focus();
  },
  up(button, item) {
    if (item) item.previousElementSibling?.before(item);
    button.focus();
  },
  remove: (_, item) => item?.matches(".variant:only-child") || item?.remove(),
  duplicate(_, item) {
    const copy = item?.cloneNode(true);
    if (!item || !(copy instanceof Element)) return;
    // A copy has the options that the page came with, and not those that were chosen since.
    const chosen = [...item.querySelectorAll("select")].map((select) => select.value);
    copy.querySelectorAll("select").forEach((select, index) => (select.value = chosen[index] ?? ""));
    item.after(copy);
  },
};

addEventListener("click", ({ target }) => {
  const button = target instanceof Element && target.closest("[data-do]");
  if (!(button instanceof HTMLButtonElement)) return;
  const { form } = button;
  actions[button.dataset.do ?? ""]?.(button, button.closest("[data-item]"));
  previewSoon(form);
});

addEventListener("input", ({ target }) => {
  if (target instanceof HTMLTextAreaElement && target.matches(".editor > *")) mark(target);
  if (target instanceof Element && target.matches("form:has(.editor):not(:has(.variants)) :not(.variables *)")) hasUnsavedText = true;
  // The forms below are for the label that the page was made for, so they wait until it has been made again.
  if (target instanceof Element && target.matches(".filters [name=label]")) all(document, "main [method=post]").forEach((form) => (form.inert = true));
  if (target instanceof HTMLSelectElement && target.form?.matches(".filters")) target.form.requestSubmit();
  if (target instanceof Element) previewSoon(target.closest("form"));
});

addEventListener("focusout", ({ target }) => {
  if (target instanceof HTMLInputElement && target.matches(".filters [name=label]") && document.querySelector("[inert]")) {
    target.form?.requestSubmit();
  }
});

addEventListener("submit", (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement) || form.method !== "post" || "plain" in form.dataset) return;
  event.preventDefault();
  submit(form, event.submitter);
});

addEventListener("keydown", ({ key, ctrlKey, metaKey, target }) => {
  if (key === "Enter" && (ctrlKey || metaKey) && target instanceof HTMLTextAreaElement) target.form?.requestSubmit();
});

// Blank filters would only clutter a link that is to be shared.
addEventListener("formdata", (event) => {
  if (!(event instanceof FormDataEvent && event.target instanceof Element && event.target.matches(".filters"))) return;
  [...event.formData].filter(([, value]) => value === "").forEach(([name]) => event.formData.delete(name));
}, true);

addEventListener("beforeunload", (event) => hasUnsavedText && event.preventDefault());

addEventListener("DOMContentLoaded", () => {
  enhance(document);
  toast(sessionStorage.getItem("notice") ?? "");
  sessionStorage.removeItem("notice");
  [...document.forms].filter((form) => form.querySelector("[data-preview]")).forEach(preview);
  all(document, "[data-refresh]").forEach((region) => keepFresh(region.id));
});
