// Search by a uuid, a task id, values or words. The page's address holds the query, so it can be shared.

import { pathOf } from "./actions.js";
import { every, read, refresher } from "./api.js";
import { isUpgraded } from "./caller.js";
import { moreButton } from "./controls.js";
import { card, empty, h, heading, notify, show } from "./dom.js";
import { endedWithin, find, tally, warningsOf } from "./finding.js";
import { link, moment, newestBy } from "./format.js";
import { Pauses } from "./pauses.js";
import { boundsOf } from "./periods.js";
import { requestTable } from "./requests.js";
import { Scan } from "./scan.js";
import { PERIOD, SCAN, WORDS, pairsIn, searchForm } from "./search-form.js";

// Every request is found by these, whatever indices it declares.
const BUILT_IN = new Set(["queue", "outcome", "task_id", "state", "in_flight", "created_after", "created_before", ",members"]);

const note = text => h("p", { class: "note centred", role: "status" }, text);

// Another system's task id may be a uuid too, so one that no request has is searched for.
async function requestNamed(signal, words) {
  const groups = words.toLowerCase().replace(/[\s{}-]/g, "").match(/^([\da-f]{8})([\da-f]{4})([\da-f]{4})([\da-f]{4})([\da-f]{12})$/);
  return groups && read(signal, pathOf(groups.slice(1).join("-"))).catch(error => (error.problem?.status === 404 ? null : Promise.reject(error)));
}

// /search takes these two names as its options.
const asProperty = ([name, value]) => [name === "text" || name === "scan" ? `data.${name}` : name, value];

function queryIn(parameters) {
  const bounds = [["created_after", boundsOf({ range: parameters.get(PERIOD) }).from], ["created_before", parameters.get("finished_before")]];
  const pairs = pairsIn(parameters).filter(([name]) => name !== "finished_after" && name !== "finished_before");
  return [...pairs.map(asProperty), ...bounds.filter(([, time]) => time)];
}

// While an upgrade is unfinished, release 1.1 may answer, which has no /search.
async function findByIndex(signal, query, pages, keep) {
  try {
    return await find(signal, query, pages, requests => requests.filter(keep), isUpgraded() ? "search" : "requests");
  } catch (error) {
    if (error.problem?.code !== "no_index") throw error;
    return { items: [], warnings: [error.message], more: false };
  }
}

export async function searchPage(main, signal, parameters) {
  const results = h("div", { class: "stack" }, empty("Loading…"));
  main.append(heading("Search"), searchForm(parameters), results);

  const words = parameters.get(WORDS)?.trim() ?? "", query = queryIn(parameters);
  const named = await requestNamed(signal, words);
  if (named) return location.replace(link(`requests/${named.uuid}`));

  const isInPeriod = endedWithin({ from: parameters.get("finished_after"), to: parameters.get("finished_before") });
  const scan = parameters.has(SCAN) && isUpgraded() && new Scan(words ? [...query, ["text", words]] : query, isInPeriod);
  const pauses = new Pauses(signal);
  let found, pages = 1;

  const isPartial = () => Boolean(words) || found.warnings.length > 0 || query.some(([name]) => !BUILT_IN.has(name));

  function indexFooter() {
    const scope = words ? "Only task ids were looked at." : "Only the requests that are indexed by this were looked at.";
    const offer = h("p", { class: "centred" }, h("a", { class: "button", href: link("search", [...parameters, [SCAN, true]]) }, "Look through everything"));
    return [
      found.more && [found.searchedTo && note(`Looked back to ${moment(found.searchedTo)}.`), moreButton(() => refresh((pages = found.pages + 1)))],
      isPartial() && [note(scope), isUpgraded() && offer],
    ];
  }

  function scanFooter() {
    if (!scan.more) return note("Every request of the period was looked at.");
    const reach = scan.searchedTo ? `Looked back to ${moment(scan.searchedTo)}.` : "";
    const onclick = () => (scan.isRunning ? draw(scan.stop()) : scan.run(signal, draw).catch(error => signal.aborted || notify(error.message)));
    return [
      note(scan.isRunning ? `Looking… ${reach}` : `Stopped. ${reach} Older requests may match.`),
      h("button", { class: "more", "data-key": "scan", onclick }, scan.isRunning ? "Stop" : "Keep looking"),
    ];
  }

  // A scan for words doesn't look at task ids, so what the index found stays.
  function draw() {
    const byUuid = new Map([...(scan ? scan.items : []), ...found.items].map(request => [request.uuid, request]));
    const items = [...byUuid.values()].sort(newestBy("created")), { more } = scan || found;
    const nothing = empty(more || (!scan && isPartial()) ? "Nothing found so far." : "No request matches.");
    show(results,
      !scan && warningsOf(found),
      card("Requests",
        [items.length ? requestTable(pauses.mark(items)) : nothing, scan ? scanFooter() : indexFooter()],
        h("span", { class: "muted tally" }, tally({ items, more }))));
  }

  const refresh = refresher(signal, async () => {
    found = await findByIndex(signal, words ? [...query, ["task_id", words]] : query, pages, isInPeriod);
    await pauses.read(found.items);
    draw();
  });

  if (!scan) return every(signal, 5000, refresh);
  await refresh();
  return scan.run(signal, draw);
}
