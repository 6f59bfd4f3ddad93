// The live list. It holds every request in flight, and draws only the newest, so that thousands stay quick.

import { every, read } from "./api.js";
import { withoutMembers } from "./caller.js";
import { chart, legend } from "./chart.js";
import { moreButton } from "./controls.js";
import { card, choice, empty, h, heading, show, tile } from "./dom.js";
import { warningsOf } from "./finding.js";
import { count, link, newestBy } from "./format.js";
import { isBlocked, placesOf } from "./lines.js";
import { Pauses } from "./pauses.js";
import { listOf } from "./periods.js";
import { followRequests, isDelayed, requestTable, subjectsOf, titleOf } from "./requests.js";

const ROWS = 50;
const HOUR = { range: "Hour" };
const STATUSES = new Map([
  ["", { label: "Any status", has: () => true }],
  ["running", { label: "Running", has: request => request.status === "running" }],
  ["waiting", { label: "Waiting", has: request => request.status === "waiting" }],
  ["ready", { label: "Waiting, due", has: request => request.status === "waiting" && !isDelayed(request) }],
  ["delayed", { label: "Waiting, later", has: isDelayed }],
  ["blocked", { label: "Blocked, in line", has: isBlocked }],
]);
const texts = new WeakMap();

function textOf(request) {
  if (!texts.has(request)) {
    const about = subjectsOf(request).map(subject => subject.text);
    texts.set(request, [request.uuid, titleOf(request), request.task_id, request.queue, ...about].join(" ").toLowerCase());
  }
  return texts.get(request);
}

export function inFlightPage(main, signal, parameters) {
  let requests, report, shown = ROWS, drawn = [], places = new Map();
  const pauses = new Pauses(signal);
  const queue = parameters.get("queue");
  const scope = queue ? { queue } : {};
  const overview = h("div", { class: "overview" });
  // A group is in no queue, so a queue's list has the members themselves.
  const query = new URLSearchParams({ in_flight: true, ...(queue ? scope : withoutMembers()) });
  const warnings = h("div", { class: "contents" });
  const listing = h("div", {}, empty("Loading…"));
  const status = choice({ "aria-label": "Status", onchange: narrow }, [...STATUSES].map(([name, { label }]) => [name, label]), parameters.get("status"));
  const filter = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter", value: parameters.get("filter"), oninput: narrow });
  main.append(
    heading(queue ? `In flight in ${queue}` : "In flight"),
    overview,
    warnings,
    card("Newest first", listing, h("div", { class: "actions" }, status, filter)));

  function narrow() {
    history.replaceState(null, "", link("", { queue, status: status.value, filter: filter.value }));
    draw();
  }

  function drawOverview(all) {
    const inFlight = (label, name) => tile(label, count(all?.filter(STATUSES.get(name).has).length), name, link("", { queue, status: name }));
    const ended = (label, name) => tile(label, count(report?.totals[name]), name, listOf(name, HOUR, queue));
    show(overview,
      h("div", { class: "tiles" },
        inFlight("Running", "running"), inFlight("Waiting", "waiting"), inFlight("Blocked", "blocked"),
        ended("Succeeded, last hour", "succeeded"), ended("Failed, last hour", "failed")),
      card("The last hour", report && chart(report, queue), legend()));
  }

  function draw() {
    drawOverview(requests);
    if (!requests) return;
    const wanted = filter.value.trim().toLowerCase();
    const found = requests.filter(STATUSES.get(status.value).has).filter(request => !wanted || textOf(request).includes(wanted));
    found.sort(newestBy("created"));
    drawn = found.slice(0, shown).map(request => (isBlocked(request) ? { ...request, place: places.get(request.uuid) } : request));
    show(listing,
      found.length ? requestTable(pauses.mark(drawn)) : empty(requests.length ? "Nothing in flight matches." : "Nothing is in flight."),
      found.length > shown && moreButton(() => draw((shown += 4 * ROWS))));
  }

  return Promise.all([
    followRequests(signal, `query:${query}`, items => draw((requests = items))),
    every(signal, 5000, async () => draw((report = await read(signal, "stats", { ...scope, step: "minute" })))),
    every(signal, 2000, async () => drawn.some(isBlocked) && draw((places = await placesOf(signal, drawn)))),
    every(signal, 1000, () => pauses.read(drawn)),
    // A topic has no warnings, so they are taken from the same query.
    queue && every(signal, 30_000, async () => show(warnings, warningsOf(await read(signal, "requests", `${query}&limit=1`)))),
  ]);
}
