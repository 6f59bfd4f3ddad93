// Triggers, with their latest runs and a button to run one now.

import { call, every, list } from "./api.js";
import { empty, h, heading, moreButton, notify, row, show, table } from "./dom.js";
import { link, moment } from "./format.js";
import { chip, statusOf } from "./requests.js";

const ROWS = 30;
const HEADINGS = ["Trigger", "Queue", "Schedule (UTC)", "Next run", "Latest runs, newest first", "Action"];

const pathOf = trigger => `triggers/${encodeURIComponent(trigger.name)}`;

function runMark(run) {
  const label = `${statusOf(run)}, ${moment(run.created)}`;
  return h("a", { class: statusOf(run), href: link(`requests/${run.uuid}`), title: label, "aria-label": label, "data-key": run.uuid });
}

export function triggersPage(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Triggers"), body);

  async function runNow(trigger) {
    try {
      await call("POST", `${pathOf(trigger)}/run`);
      notify(`Enqueued a run of ${trigger.name}.`);
      await refresh();
    } catch (error) {
      if (!signal.aborted) notify(error.message);
    }
  }

  async function triggerRow(trigger) {
    const runs = await list(signal, `${pathOf(trigger)}/requests`, 12).catch(() => ({ items: [] }));
    const button = { "data-key": "run", "aria-label": `Run now: ${trigger.name}`, disabled: !trigger.enabled };
    return row(trigger.name,
      h("b", {}, trigger.name),
      chip("queue", trigger.request.queue, link("outcomes", { queue: trigger.request.queue })),
      trigger.schedule ? h("code", {}, trigger.schedule) : h("span", { class: "muted" }, "On demand"),
      h("span", { class: "muted" }, trigger.enabled ? trigger.next_run && moment(trigger.next_run) : "Disabled"),
      h("div", { class: "runs" }, runs.items.map(runMark)),
      h("button", { ...button, onclick: () => runNow(trigger) }, "Run now"));
  }

  async function refresh() {
    const { items, more } = await list(signal, "triggers", shown);
    const rows = await Promise.all(items.map(triggerRow));
    show(body,
      rows.length ? table("", HEADINGS, rows) : empty("There is no trigger. PUT one at /v1/triggers/NAME."),
      more && moreButton(() => refresh((shown += ROWS))));
  }

  return every(signal, 4000, refresh);
}
