// The live list. It holds every request in flight, and draws only the newest, so that thousands stay quick.

import { every, follow, read } from "./api.js";
import { chart, legend } from "./chart.js";
import { card, empty, h, heading, moreButton, show, tile } from "./dom.js";
import { count, link } from "./format.js";
import { requestTable, subjectsOf, titleOf } from "./requests.js";

const ROWS = 50;
const texts = new WeakMap();

function textOf(request) {
  if (!texts.has(request)) {
    const about = subjectsOf(request).map(subject => subject.text);
    texts.set(request, [request.uuid, titleOf(request), request.task_id, request.queue, ...about].join(" ").toLowerCase());
  }
  return texts.get(request);
}

export function inFlightPage(main, signal, parameters) {
  let requests, report, shown = ROWS;
  const overview = h("div", { class: "overview" });
  const listing = h("div", {}, empty("Loading…"));
  const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter", value: parameters.get("filter") });
  filter.addEventListener("input", () => {
    history.replaceState(null, "", link("", filter.value ? { filter: filter.value } : {}));
    draw();
  });
  main.append(heading("In flight"), overview, card("Newest first", listing, filter));

  function draw() {
    const all = requests && [...requests.values()];
    const running = all?.filter(request => request.state === 1).length;
    show(overview,
      h("div", { class: "tiles" },
        tile("Running", count(running), "running"),
        tile("Waiting", count(all && all.length - running), "waiting"),
        tile("Succeeded, last hour", count(report?.totals.succeeded), "succeeded"),
        tile("Failed, last hour", count(report?.totals.failed), "failed")),
      card("The last hour", report && chart(report), legend()));
    if (!all) return;
    const wanted = filter.value.trim().toLowerCase();
    const found = wanted ? all.filter(request => textOf(request).includes(wanted)) : all;
    found.sort((one, other) => (one.created < other.created) - (one.created > other.created));
    show(listing,
      found.length ? requestTable(found.slice(0, shown)) : empty(wanted ? "Nothing in flight matches." : "Nothing is in flight."),
      found.length > shown && moreButton(() => draw((shown += 4 * ROWS))));
  }

  return Promise.all([
    follow(signal, "query:in_flight=true", "uuid", items => draw((requests = items))),
    every(signal, 5000, async () => draw((report = await read(signal, "stats", { step: "minute" })))),
    every(signal, 1000, draw),
  ]);
}
