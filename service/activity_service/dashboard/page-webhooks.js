// Webhooks, and one webhook's deliveries, with buttons to test it, to turn it off and to send a delivery again.

import { call, every, list, read, refresher, segment } from "./api.js";
import { hasPassed } from "./clock.js";
import { control, moreButton, thenRefresh, toggle } from "./controls.js";
import { card, empty, h, heading, listing, problem, show } from "./dom.js";
import { count, link, moment, until } from "./format.js";
import { badge, queryChips, runMarks, when } from "./requests.js";

const ROWS = 30;
const TONES = { pending: "waiting", delivered: "succeeded", failed: "failed" };

const pathOf = name => `webhooks/${segment(name)}`;
const eventOf = type => type.replace(/^request\./, "");
const receiverOf = hook => h("code", {}, hook.url ?? `${hook.channel}://…`);
const selectionOf = hook => [hook.events.map(eventOf).join(", "), hook.query && queryChips(hook.query)];
const offBadge = hook => !hook.enabled && badge("canceled", "off");

function deliveryMark(name, { id, status, time }) {
  const label = `${status}, ${moment(time)}`;
  return h("a", { class: TONES[status], href: link("webhooks", { name }), title: label, "aria-label": label, "data-key": id });
}

const HOOK_COLUMNS = [
  { kind: "what", heading: "Webhook", cell: hook =>
    [h("a", { href: link("webhooks", { name: hook.name }) }, hook.name), " ", offBadge(hook), h("div", { class: "muted line" }, receiverOf(hook))] },
  { kind: "about", heading: "Tells of", cell: selectionOf },
  { kind: "latest", heading: "Deliveries, newest first", cell: hook =>
    runMarks(hook.deliveries.map(delivery => deliveryMark(hook.name, delivery))) },
];

function nextTry(hook, time) {
  if (!hook.enabled) return "the next once the webhook is on";
  return hasPassed(time) ? "the next is due" : `the next in ${until(time)}`;
}

const triesOf = (hook, { attempts, last_status, last_error, next_attempt }) => [
  last_error ?? (last_status && `The receiver answered ${last_status}.`),
  h("div", { class: "small muted" }, `${count(attempts)} ${attempts === 1 ? "try" : "tries"}`, next_attempt && `, ${nextTry(hook, next_attempt)}`),
];

const deliveryColumns = hook => [
  { kind: "status", heading: "Status", cell: ({ status }) => badge(TONES[status], status) },
  { kind: "what", heading: "Event", cell: ({ type, request }) =>
    [h("a", { class: "name", href: link(`requests/${request}`) }, type), h("code", { class: "muted line" }, request)] },
  { kind: "about", heading: "Last try", cell: delivery => triesOf(hook, delivery) },
  { kind: "age", heading: "Age", cell: ({ time }) => when(time) },
];

async function test(name) {
  const { status, last_error } = await call("POST", `${pathOf(name)}/test`);
  return status === "delivered" ? `The test of ${name} was delivered.` : `The test of ${name} failed. ${last_error}`;
}

// A PUT replaces the whole webhook. So it is read afresh, and may not undo a rival's edit.
async function setEnabled(name, enabled) {
  const hook = await call("GET", pathOf(name));
  await call("PUT", pathOf(name), { body: { ...hook, enabled }, headers: { "If-Match": `"${hook.version}"` } });
  return `Turned ${name} ${enabled ? "on" : "off"}.`;
}

async function sendAgain(name, id) {
  const { enabled } = await call("GET", pathOf(name));
  await call("POST", `${pathOf(name)}/deliveries/${segment(id)}/retry`);
  return enabled ? "It will be sent again." : "It will be sent again once the webhook is turned on.";
}

const buttons = ({ name, enabled }, refresh) => h("div", { class: "actions" },
  control({ "data-key": "test", "aria-label": `Test: ${name}` }, "Test", thenRefresh(() => test(name), refresh)),
  toggle(name, ["Turn on", "Turn off"], enabled, setEnabled, refresh));

function allWebhooks(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Webhooks"), body);
  const deliveriesOf = async name => (await list(signal, `${pathOf(name)}/deliveries`, 12)).items;

  const refresh = refresher(signal, async () => {
    const { items, more } = await list(signal, "webhooks", shown);
    const hooks = await Promise.all(items.map(async hook => ({ ...hook, deliveries: await deliveriesOf(hook.name).catch(() => []) })));
    const columns = [...HOOK_COLUMNS, { kind: "action two", heading: "Actions", cell: hook => buttons(hook, refresh) }];
    show(body,
      hooks.length ? listing(columns, hooks, hook => hook.name) : empty("There is no webhook. Add one with: activity-service webhooks add"),
      more && moreButton(() => refresh((shown += ROWS))));
  });

  return every(signal, 4000, refresh);
}

function oneWebhook(main, signal, name) {
  let shown = ROWS;

  const retryButton = ({ id }) => control({ "data-key": "retry" }, "Retry", thenRefresh(() => sendAgain(name, id), refresh));

  const refresh = refresher(signal, async () => {
    const [hook, { items, more, gaps }] = await Promise.all([read(signal, pathOf(name)), list(signal, `${pathOf(name)}/deliveries`, shown)]);
    const columns = [...deliveryColumns(hook), { kind: "action", heading: "Action", cell: retryButton }];
    show(main,
      heading(name, buttons(hook, refresh)),
      !hook.enabled && problem("It is off. New events are passed over, and pending deliveries wait.", "waiting"),
      gaps.map(gap => problem(`Events may be missing from ${moment(gap.from)} to ${moment(gap.to)}, because no follower ran.`, "waiting")),
      card("Overview", h("dl", {}, h("dt", {}, "Tells"), h("dd", {}, receiverOf(hook)), h("dt", {}, "Of"), h("dd", {}, selectionOf(hook)))),
      card("Deliveries, newest first", [
        items.length ? listing(columns, items, delivery => delivery.id) : empty("It has had no event in the last week."),
        more && moreButton(() => refresh((shown += ROWS))),
      ]));
  });

  return every(signal, 3000, refresh);
}

export const webhooksPage = (main, signal, parameters) =>
  parameters.get("name") ? oneWebhook(main, signal, parameters.get("name")) : allWebhooks(main, signal);
