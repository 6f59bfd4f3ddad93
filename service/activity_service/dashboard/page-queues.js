// Each queue's work in flight, and its outcomes of the last day.

import { every, follow, list, read } from "./api.js";
import { empty, h, heading, moreButton, row, show, table } from "./dom.js";
import { count, link, span } from "./format.js";

const ROWS = 30;
const HEADINGS = ["Queue", "Waiting", "Running", "Succeeded", "Failed", "Mean time"];

export function queuesPage(main, signal) {
  let queues, requests, shown = ROWS;
  const totals = new Map();
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Queues", h("span", { class: "muted" }, "Outcomes are of the last 24 hours.")), body);

  function queueRow(name, work) {
    const running = work?.filter(request => Date.parse(request.lease?.expires) > Date.now()).length;
    const inFlight = number => h("a", { href: link("", { filter: name }) }, count(number));
    const { succeeded, failed, mean_duration } = totals.get(name) ?? {};
    return row(name, h("a", { href: link("outcomes", { queue: name }) }, name),
      inFlight(work && work.length - running), inFlight(running), count(succeeded), count(failed), span(mean_duration));
  }

  function draw() {
    if (!queues) return;
    const work = requests && Map.groupBy(requests.values(), request => request.queue);
    const rows = queues.items.map(name => queueRow(name, work && (work.get(name) ?? [])));
    show(body,
      rows.length ? table("numbers", HEADINGS, rows) : empty("No queue is in use. POST a request with a queue to start one."),
      queues.more && moreButton(() => refresh((shown += ROWS))));
  }

  async function refresh() {
    draw((queues = await list(signal, "queues", shown)));
    for (const queue of queues.items) totals.set(queue, (await read(signal, "stats", { queue })).totals);
    draw();
  }

  return Promise.all([follow(signal, "query:in_flight=true", "uuid", items => draw((requests = items))), every(signal, 5000, refresh)]);
}
