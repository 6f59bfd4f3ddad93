// Each queue's work in flight and its outcomes of the last day, with a button to pause it.

import { ensure, every, list, read, refresher, segment } from "./api.js";
import { moreButton, toggle } from "./controls.js";
import { empty, h, heading, listing, show } from "./dom.js";
import { count, link, plural, span } from "./format.js";
import { boundsOf, listOf } from "./periods.js";
import { badge } from "./requests.js";

const ROWS = 30;
const MOST_COUNTED = 10_000;
const DAY = { range: "Day" };

const figure = (heading, cell) => ({ kind: "figure", heading, cell });

const depth = (heading, status) => figure(heading, queue =>
  h("a", { href: link("", { queue: queue.name, status }) }, count(queue[status]), queue.capped && queue[status] >= MOST_COUNTED && "+"));

const outcome = (heading, name) => figure(heading, queue =>
  h("a", { class: queue.totals[name] > 0 && `toned ${name}`, href: listOf(name, DAY, queue.name) }, count(queue.totals[name])));

const title = queue => [
  h("a", { href: link("outcomes", { queue: queue.name }) }, queue.name), " ",
  queue.paused && badge("waiting", "paused"),
  queue.max_running && h("div", { class: "small muted" }, `${count(queue.max_running)} at a time`),
  queue.rate && h("div", { class: "small muted" }, `${plural(queue.rate.claims, "claim")} in ${count(queue.rate.per)} s`),
];

async function describe(signal, name) {
  const stats = { queue: name, ...boundsOf(DAY) };
  const [queue, { totals }] = await Promise.all([read(signal, `queues/${segment(name)}`), read(signal, "stats", stats)]);
  return { ...queue, totals };
}

async function setActive(name, active) {
  await ensure("PUT", `queues/${segment(name)}`, { paused: !active });
  return active ? `Resumed ${name}.` : `Paused ${name}. Jobs that are running go on.`;
}

export function queuesPage(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Queues", h("span", { class: "muted" }, "Outcomes are of the last day.")), body);

  const columns = [
    { kind: "what", heading: "Queue", cell: title },
    depth("Waiting, due", "ready"), depth("Waiting, later", "delayed"), depth("Blocked", "blocked"), depth("Running", "running"),
    figure("Longest wait", queue => span(queue.oldest_ready_seconds)),
    outcome("Succeeded", "succeeded"), outcome("Failed", "failed"),
    figure("Mean time", queue => span(queue.totals.mean_duration)),
    { kind: "action", heading: "Action", cell: ({ name, paused }) => toggle(name, ["Resume", "Pause"], !paused, setActive, refresh) },
  ];

  const refresh = refresher(signal, async () => {
    const { items, more } = await list(signal, "queues", shown);
    const queues = [];
    for (const name of items) queues.push(await describe(signal, name));
    show(body,
      queues.length ? listing(columns, queues, queue => queue.name) : empty("No queue is in use. POST a request with a queue to start one."),
      more && moreButton(() => refresh((shown += ROWS))));
  });

  return every(signal, 5000, refresh);
}
