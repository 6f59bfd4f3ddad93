// Who changed the namespace's settings, and who stepped into its work, newest first.

import { read } from "./api.js";
import { moreButton } from "./controls.js";
import { empty, h, heading, listing, show } from "./dom.js";
import { link, moment } from "./format.js";

const ROWS = 50;
const ADDRESSES = new Map([
  ["request", uuid => link(`requests/${uuid}`)],
  ["webhook", name => link("webhooks", { name })],
  ...["key", "queue", "trigger", "monitor"].map(kind => [kind, () => link(`${kind}s`)]),
]);

function subjectOf({ action, subject }) {
  const [kind, verb] = action.split(".");
  const href = verb !== "delete" && ADDRESSES.get(kind)?.(subject);
  return h(href ? "a" : "bdi", { href }, kind === "request" ? h("code", {}, subject) : subject);
}

const COLUMNS = [
  { kind: "time", heading: "Time", cell: ({ time }) => h("time", { class: "small muted", datetime: time }, moment(time)) },
  { kind: "who", heading: "Who", cell: ({ by }) => by && h("bdi", {}, by) },
  { kind: "deed", heading: "Action", cell: ({ action }) => h("span", { class: "chip" }, action) },
  { kind: "subject", heading: "Subject", cell: subjectOf },
  { kind: "peer", heading: "From", cell: ({ peer }) => peer && h("span", { class: "muted" }, peer) },
];

export function auditPage(main, signal) {
  const entries = [];
  let cursor;

  async function load(from) {
    const { items, next_cursor } = await read(signal, "audit", { limit: ROWS, ...from });
    entries.push(...items);
    cursor = next_cursor;
    show(main, heading("Audit"), h("div", { class: "card", "data-key": "entries" },
      entries.length ? listing(COLUMNS, entries, () => null) : empty("Nothing was changed in the last 90 days."),
      cursor && moreButton(() => load({ cursor }))));
  }

  return load();
}
