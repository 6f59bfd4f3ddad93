// Finds requests by what a query can't say, such as when they ended.

import { Refusal, read } from "./api.js";
import { moreButton } from "./controls.js";
import { h, problem } from "./dom.js";
import { count } from "./format.js";

const PAGE = 100;

// Reads `pages` pages of a query, and keeps what `keep` returns of each. It reads a few more while little is found.
export async function find(signal, query, pages, keep, path = "requests") {
  const asked = new URLSearchParams(query);
  const found = { items: new Map(), warnings: new Set(), pages: 0, seen: 0, more: true };
  asked.set("limit", PAGE);
  while (found.more && (found.pages < pages || (found.pages < pages + 2 && found.items.size < PAGE / 2))) {
    const page = await read(signal, path, asked);
    for (const request of await keep(page.items)) found.items.set(request.uuid, request);
    for (const warning of page.warnings ?? []) found.warnings.add(warning);
    Object.assign(found, { pages: found.pages + 1, seen: found.seen + page.items.length, more: page.next_cursor !== null, searchedTo: page.searched_to });
    asked.set("cursor", page.next_cursor);
  }
  return { ...found, items: [...found.items.values()], warnings: [...found.warnings] };
}

function instant(time, otherwise) {
  if (time && Number.isNaN(Date.parse(time))) throw new Refusal(`“${time}” is not a time. Write it as 2030-01-31T09:00:00Z.`);
  return time ? Date.parse(time) : otherwise;
}

// A query can only bound `created`, and work that ended a minute ago may have been created last week.
export function endedWithin({ from, to }) {
  const [first, last] = [instant(from, -Infinity), instant(to, Infinity)];
  return request => !(from || to) || (Date.parse(request.finished) >= first && Date.parse(request.finished) < last);
}

export const tally = found => `${count(found.items.length)}${found.more ? "+" : ""} found`;

export const warningsOf = found => found.warnings.map(warning => problem(warning, "waiting"));

export const footer = (found, onmore, [first, later] = ["newest", "Older"]) => found.more && [
  found.seen > found.items.length &&
    h("p", { class: "note centred" }, `The ${first} ${count(found.seen)} were looked through. ${later} ones may match too.`),
  moreButton(onmore),
];
