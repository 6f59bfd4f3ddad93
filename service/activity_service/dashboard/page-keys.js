// The namespace's keys: when each was used and expires, and the means to make, rotate, disable and remove one.

import { Refusal, call, every, list, refresher, segment } from "./api.js";
import { isOwnKey } from "./caller.js";
import { hasPassed, now } from "./clock.js";
import { control, moreButton, thenRefresh, toggle } from "./controls.js";
import { ask, choice, confirm, empty, field, h, heading, listing, show } from "./dom.js";
import { age, moment, until } from "./format.js";
import { storeKey } from "./keys.js";
import { badge } from "./requests.js";

const ROWS = 100;
const HOUR = 3_600_000;
const SCOPES = {
  read: "Look at requests, queues and statistics",
  write: "Also track, enqueue, cancel and retry",
  work: "Claim jobs and report on them",
  admin: "Everything in this namespace",
};
const LIFETIMES = [["", "Never"], ["30", "In 30 days"], ["90", "In 90 days"], ["365", "In a year"]];

const pathOf = name => `keys/${segment(name)}`;
const muted = text => h("span", { class: "muted" }, text);
const lockOut = name => (isOwnKey(name) ? " This page is using it, and will need another." : "");

// The service keeps only the hour.
const lastUse = ({ last_used }) =>
  last_used ? h("time", { title: `In the hour from ${moment(last_used)}` }, ["This hour", "Last hour"][Math.floor((now() - Date.parse(last_used)) / HOUR)] ?? `${age(last_used)} ago`) : muted("Never");

const expiry = ({ expires }) =>
  expires ? h("time", { title: moment(expires) }, hasPassed(expires) ? badge("failed", "expired") : `In ${until(expires)}`) : muted("Never");

const COLUMNS = [
  { kind: "what", heading: "Key", cell: key => [
    h("b", {}, key.name), " ", !key.enabled && badge("canceled", "disabled"),
    h("div", { class: "small muted" }, `Made ${age(key.created)} ago`, key.created_by && [" by ", h("bdi", {}, key.created_by)]),
  ] },
  { kind: "scopes", heading: "Scopes", cell: key => h("div", { class: "chips" }, key.scopes.map(scope => h("span", { class: "chip" }, scope))) },
  { kind: "date", heading: "Last used", cell: lastUse },
  { kind: "date", heading: "Expires", cell: expiry },
];

async function showSecret({ name, secret }) {
  const dialog = document.getElementById("secret");
  const [title, text, copy] = ["h2", "code", ".copy"].map(part => dialog.querySelector(part));
  [title.textContent, text.textContent, copy.textContent] = [`The secret of ${name}`, secret, "Copy"];
  // Over plain HTTP a page has no clipboard, so the secret is selected for the reader to copy.
  copy.onclick = () => {
    getSelection().selectAllChildren(text);
    navigator.clipboard?.writeText(secret).then(() => (copy.textContent = "Copied"), () => {});
  };
  await ask(dialog);
  text.textContent = copy.onclick = null;
}

async function make(form) {
  if (!form.reportValidity()) return "";
  const entered = new FormData(form), name = entered.get("name").trim(), days = entered.get("days");
  const body = { scopes: entered.getAll("scope"), expires: days ? new Date(now() + days * 24 * HOUR) : null };
  if (/^\.{0,2}$/.test(name)) throw new Refusal("That is not a name. Say what the key is for, such as billing-worker.");
  if (!body.scopes.length) throw new Refusal("Tick at least one scope.");
  const key = await call("PUT", pathOf(name), { body, headers: { "If-None-Match": "*" } }).catch(error => {
    throw error.problem?.status === 412 ? new Refusal(`There is a key ${name} already. Rotate it, or choose another name.`) : error;
  });
  form.reset();
  showSecret(key);
  return "";
}

async function rotate(name) {
  const dialog = document.getElementById("rotate");
  dialog.querySelector("h2").textContent = `Rotate ${name}?`;
  dialog.querySelector("form").reset();
  if (!(await ask(dialog))) return "";
  const key = await call("POST", `${pathOf(name)}/rotate`, { body: { overlap: Number(dialog.querySelector("select").value) } });
  if (isOwnKey(name)) storeKey(key.secret);
  showSecret(key);
  return "";
}

// A PUT replaces the key's settings. So they are read afresh, and may not undo a rival's edit.
async function setEnabled(name, enabled) {
  if (isOwnKey(name) && !(await confirm(`Disable ${name}?`, lockOut(name), "Keep it", "Disable it"))) return "";
  const { scopes, expires, version } = await call("GET", pathOf(name));
  await call("PUT", pathOf(name), { body: { scopes, expires, enabled }, headers: { "If-Match": `"${version}"` } });
  return `${enabled ? "Enabled" : "Disabled"} ${name}.`;
}

async function remove(name) {
  if (!(await confirm(`Remove ${name}?`, `Whatever uses it is refused within 10 seconds. This can't be undone.${lockOut(name)}`, "Keep it", "Remove it"))) return "";
  await call("DELETE", pathOf(name));
  return `Removed ${name}.`;
}

function keyForm(refresh) {
  const box = ([scope, title]) => h("label", { title }, h("input", { type: "checkbox", name: "scope", value: scope }), scope);
  return h("form", { class: "card form", onsubmit: event => event.preventDefault() },
    field("Name", h("input", { name: "name", required: true, autocomplete: "off", placeholder: "billing-worker" })),
    h("fieldset", {}, h("legend", {}, "Scopes"), Object.entries(SCOPES).map(box)),
    field("Expires", choice({ name: "days" }, LIFETIMES, "")),
    control({ class: "primary" }, "Make key", thenRefresh(button => make(button.form), refresh)));
}

export function keysPage(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" });

  const button = (verb, name, act) => control({ "data-key": verb, "aria-label": `${verb}: ${name}` }, verb, thenRefresh(() => act(name), refresh));
  const buttons = ({ name, enabled }) => h("div", { class: "actions" },
    button("Rotate", name, rotate), toggle(name, ["Enable", "Disable"], enabled, setEnabled, refresh), button("Remove", name, remove));

  const refresh = refresher(signal, async () => {
    const { items, more } = await list(signal, "keys", shown);
    const columns = [...COLUMNS, { kind: "action three", heading: "Actions", cell: buttons }];
    show(body,
      items.length ? listing(columns, items, key => key.name) : empty("There is no key. Make one for each program. Root keys are not listed."),
      more && moreButton(() => refresh((shown += ROWS))));
    if (!body.parentNode) main.append(heading("Keys"), keyForm(refresh), body);
  });

  return every(signal, 5000, refresh);
}
