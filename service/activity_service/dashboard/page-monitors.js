// Monitors: whether the work that each one expects has run.

import { every, list, refresher } from "./api.js";
import { moreButton } from "./controls.js";
import { empty, h, heading, listing, show } from "./dom.js";
import { link, moment, span } from "./format.js";
import { badge, queryChips, when } from "./requests.js";

const ROWS = 100;
const TONES = { new: "canceled", up: "succeeded", down: "failed" };

const COLUMNS = [
  { kind: "status", heading: "Status", cell: ({ status, enabled }) => (enabled === false ? badge("canceled", "off") : badge(TONES[status], status)) },
  { kind: "what", heading: "Monitor", cell: ({ name, query }) =>
    [h("a", { class: "name", href: link("search", [...new URLSearchParams(query)]) }, name), queryChips(query)] },
  { kind: "schedule", heading: "Schedule", cell: ({ schedule, timezone, grace }) =>
    [h("code", {}, schedule), h("div", { class: "small muted" }, `${timezone}, with ${span(grace)} of grace`)] },
  { kind: "last", heading: "Last run", cell: ({ last_run }) => (last_run ? when(last_run, " ago") : h("span", { class: "muted" }, "No run yet")) },
  { kind: "next", heading: "Next check", cell: ({ next_check, enabled }) => h("span", { class: "muted" }, enabled === false ? "None" : moment(next_check)) },
];

export function monitorsPage(main, signal) {
  let shown = ROWS;
  const body = h("div", { class: "card" }, empty("Loading…"));
  main.append(heading("Monitors", h("span", { class: "muted" }, "A monitor is down if its last tick had no run.")), body);

  const refresh = refresher(signal, async () => {
    const { items, more } = await list(signal, "monitors", shown);
    show(body,
      items.length ? listing(COLUMNS, items, monitor => monitor.name) : empty("There is no monitor. Add one with: activity-service monitors add"),
      more && moreButton(() => refresh((shown += ROWS))));
  });

  return every(signal, 4000, refresh);
}
