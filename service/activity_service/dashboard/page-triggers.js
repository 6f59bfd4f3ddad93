// Triggers, with their latest runs, and buttons to run one now and to turn it off.

import { call, every, list, refresher, segment } from "./api.js";
import { control, moreButton, thenRefresh, toggle } from "./controls.js";
import { empty, h, heading, listing, show } from "./dom.js";
import { link, moment } from "./format.js";
import { badge, chip, runMarks } from "./requests.js";

const ROWS = 30;

const pathOf = name => `triggers/${segment(name)}`;

function runMark(run) {
  const label = `${run.status}, ${moment(run.created)}`;
  return h("a", { class: run.status, href: link(`requests/${run.uuid}`), title: label, "aria-label": label, "data-key": run.uuid });
}

const schedule = trigger => trigger.schedule
  ? [h("code", {}, trigger.schedule), h("div", { class: "small muted" }, trigger.timezone)]
  : h("span", { class: "muted" }, "On demand");

const nextRun = trigger =>
  trigger.enabled ? trigger.next_run && h("span", { class: "muted" }, moment(trigger.next_run)) : badge("canceled", "off");

const COLUMNS = [
  { kind: "what", heading: "Trigger", cell: ({ name, request: { queue } }) =>
    [h("b", {}, name), h("div", { class: "chips" }, chip("queue", queue, link("search", { queue })))] },
  { kind: "schedule", heading: "Schedule", cell: schedule },
  { kind: "next", heading: "Next run", cell: nextRun },
  { kind: "latest", heading: "Latest runs, newest first", cell: trigger => runMarks(trigger.runs.map(runMark)) },
];

// A PUT replaces the whole trigger. So it is read afresh, with its numbers as they were written, and may not undo a rival's edit.
async function setEnabled(name, enabled) {
  const trigger = await call("GET", pathOf(name), { verbatim: true });
  await call("PUT", pathOf(name), { body: { ...trigger, enabled }, headers: { "If-Match": `"${trigger.version}"` } });
  return `Turned ${name} ${enabled ? "on" : "off"}.`;
}

async function runNow(name) {
  await call("POST", `${pathOf(name)}/run`);
  return `Enqueued a run of ${name}.`;
}

export function triggersPage(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Triggers"), body);

  const buttons = ({ name, enabled }) => h("div", { class: "actions" },
    control({ "data-key": "run", "aria-label": `Run now: ${name}`, disabled: !enabled }, "Run now", thenRefresh(() => runNow(name), refresh)),
    toggle(name, ["Turn on", "Turn off"], enabled, setEnabled, refresh));

  const runsOf = async name => (await list(signal, `${pathOf(name)}/requests`, 12)).items;

  const refresh = refresher(signal, async () => {
    const { items, more } = await list(signal, "triggers", shown);
    const triggers = await Promise.all(items.map(async trigger => ({ ...trigger, runs: await runsOf(trigger.name).catch(() => []) })));
    const columns = [...COLUMNS, { kind: "action two", heading: "Actions", cell: buttons }];
    show(body,
      triggers.length ? listing(columns, triggers, trigger => trigger.name) : empty("There is no trigger. PUT one at /v1/triggers/NAME."),
      more && moreButton(() => refresh((shown += ROWS))));
  });

  return every(signal, 4000, refresh);
}
