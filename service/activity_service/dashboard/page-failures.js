// What failed, what is being tried again and what was canceled, with a way to retry or cancel a selection.

import { canRetry, cancel, confirmCancel, latestRetries, pathOf, retry } from "./actions.js";
import { Refusal, every, list, read, refresher } from "./api.js";
import { withoutMembers } from "./caller.js";
import { card, choice, empty, field, h, heading, listing, show, tabs } from "./dom.js";
import { endedWithin, find, footer, tally, warningsOf } from "./finding.js";
import { count, link, moment, newestBy } from "./format.js";
import { Pauses } from "./pauses.js";
import { RANGES, boundsOf } from "./periods.js";
import { COLUMNS, aboutOf, anchor, errorLine, errorOf, groupBar, statusBadge, titleOf, when } from "./requests.js";
import { Selection } from "./selection.js";

const VIEWS = new Map([
  ["failed", { title: "Failed", query: { outcome: "failed" }, none: "No failure matches." }],
  ["retrying", { title: "Still trying", query: { state: 1 }, none: "No job is between attempts, or on a later one." }],
  ["canceled", { title: "Canceled", query: { outcome: "canceled" }, none: "No canceled request matches." }],
]);

const hasStumbled = request => request.attempt > (request.status === "running" ? 1 : 0) || request.group?.members.failed > 0;

function why(request) {
  const error = errorOf(request);
  const attempts = request.attempt > 0 && `Attempt ${request.attempt} of ${request.max_attempts}`;
  const none = request.group && !request.outcome ? "Some members have failed, and it goes on." : "None was reported.";
  return [
    error ? h("a", { class: "clamp", href: link(`requests/${request.uuid}`) }, errorLine(error)) : h("span", { class: "muted" }, none),
    request.group && request.outcome && groupBar(request),
    attempts && h("div", { class: "small muted" }, attempts),
  ];
}

const WHAT = { kind: "what", heading: "Request", cell: request => [anchor(request), aboutOf(request)] };
const WHY = { kind: "why", heading: "Error", cell: why };
const STATUS = { ...COLUMNS.status, cell: request => (request.left ? h("span", { class: "small muted" }, "Left the list") : statusBadge(request)) };
const ENDED = { kind: "age", heading: "Ended", cell: request => when(request.finished, " ago") };

function retryCell(request, latest) {
  const note = text => h("span", { class: "small muted" }, text);
  if (!canRetry(request)) return note(request.queue === null ? "No queue" : "By a wrapper");
  if (!latest) return note("None");
  return [
    h("a", { href: link(`requests/${latest.uuid}`), title: "Open the latest retry" }, statusBadge(latest)),
    latest.retries > 1 && h("div", {}, note(`After ${count(latest.retries)} retries`)),
  ];
}

function filters({ show: view, group, queue, range, from, to, retried, members }, queues, ended) {
  const asked = { show: view, group, queue, range, from, to, retried, members };
  const names = [...new Set([...queues, queue].filter(Boolean))].sort();
  const own = !range && (from || to) ? [["own", `${from ? moment(from) : "The start"} to ${to ? moment(to) : "now"}`]] : [];
  const ranges = [["", "At any time"], ...[...RANGES].map(([name, { label }]) => [name, label]), ...own];
  const go = (key, changed) => ({ "data-key": key, onchange: ({ target }) => (location.hash = link("failures", { ...asked, ...changed(target.value) })) });
  return [
    !group && field("Queue", choice(go("queue", name => ({ queue: name })), [["", "All"], ...names.map(name => [name, name])], queue)),
    ended && field("Ended", choice(go("range", name => ({ range: name, from: null, to: null })), ranges, own.length ? "own" : range)),
    ended && field("Show", choice(go("retried", name => ({ retried: name })), [["", "All"], ["no", "Not retried"]], retried)),
    !group && !queue && field("Groups", choice(go("members", name => ({ members: name })), [["", "One row each"], ["yes", "With their members"]], members)),
  ];
}

export async function failuresPage(main, signal, parameters) {
  const asked = Object.fromEntries(parameters);
  const view = VIEWS.get(asked.show ?? "failed");
  if (!view) throw new Refusal(`show: it must be one of ${[...VIEWS.keys()].join(", ")}.`);
  if (asked.range && !RANGES.has(asked.range)) throw new Refusal(`range: it must be one of ${[...RANGES.keys()].join(", ")}.`);
  if (asked.retried && asked.retried !== "no") throw new Refusal("retried: it must be no, or be left out.");
  if (asked.members && asked.members !== "yes") throw new Refusal("members: it must be yes, or be left out.");
  endedWithin(asked); // Refuses a bad time before anything is drawn from it.
  const ended = "outcome" in view.query;
  const selection = new Selection(draw);
  const pauses = new Pauses(signal);
  let found, retries, group, listed, queues = [], pages = 1;

  async function apply(participle, act) {
    const names = new Map(found.items.map(request => [request.uuid, h("div", { class: "chips" }, anchor(request), aboutOf(request))]));
    await selection.apply(participle, act, uuid => names.get(uuid));
    refresh().catch(() => {}); // The page's own loop meets any refusal too, and shows it.
  }

  async function cancelChosen() {
    const chosen = found.items.filter(request => selection.chosen.has(request.uuid));
    if (await confirmCancel(signal, chosen)) await apply("Canceled", cancel);
  }

  const retryChosen = () => apply("Retried", uuid => retry(uuid).then(made => retries.set(uuid, made)));

  function table() {
    const items = pauses.mark(found.items);
    const eligible = items.filter(request => !ended || (canRetry(request) && !retries.has(request.uuid)));
    const ticks = selection.column(eligible, request => request.uuid, titleOf);
    const itsRetry = request => retryCell(request, retries.get(request.uuid));
    const rest = ended ? [{ kind: "status retry", heading: "Its retry", cell: itsRetry }, ENDED] : [STATUS, COLUMNS.progress];
    return items.length ? listing([ticks, WHAT, WHY, ...rest], items, request => request.uuid) : empty(view.none);
  }

  function draw() {
    const body = found ? [table(), !isHeld() && footer(found, () => refresh((pages = found.pages + 1)), group && ["oldest", "Newer"])] : empty("Loading…");
    show(main,
      heading("Failures", tabs([...VIEWS].map(([name, each]) => [each.title, link("failures", { ...asked, show: name }), each === view]))),
      group && h("p", { class: "within", "data-key": "group" }, "Members of ", h("a", { href: link(`requests/${group.uuid}`) }, titleOf(group))),
      (ended || !asked.group) && h("div", { class: "card form", "data-key": "filters" }, filters(asked, [...queues, ...(found?.items ?? []).map(each => each.queue)], ended)),
      found && warningsOf(found),
      selection.results(),
      card(view.title, body,
        h("span", { class: "muted tally" }, found && tally(found), selection.chosen.size > 0 && " · held still"),
        ended ? selection.button("Retry", "primary", retryChosen) : selection.button("Cancel", "danger", cancelChosen)));
  }

  const isHeld = () => selection.chosen.size > 0 || selection.working;

  // A group is in no queue, so a queue's list has the members themselves.
  function queryUpTo(to) {
    if (group) return ended ? view.query : { in_flight: true };
    return { ...view.query, ...(asked.queue ? { queue: asked.queue } : !asked.members && withoutMembers()), ...(to && { created_before: to }) };
  }

  // While rows are ticked, they keep their places, and only what they say is brought up to date.
  const refresh = refresher(signal, async () => {
    if (asked.group) group = await read(signal, pathOf(asked.group));
    // The service goes through all of a group to find a few of its members, so it is asked again only when their count changes.
    const edition = group?.group && !asked.retried && `${group.group.members[view.query.outcome]} ${pages}`;
    if (ended && (isHeld() || (edition && edition === listed))) return draw((retries = await latestRetries(signal, found.items)));
    const { from, to } = ended ? boundsOf(asked) : {};
    const latest = new Map();
    const fresh = await find(signal, queryUpTo(to), pages, async requests => {
      const matching = requests.filter(ended ? endedWithin({ from, to }) : hasStumbled);
      for (const entry of await latestRetries(signal, matching)) latest.set(...entry);
      return matching.filter(request => !asked.retried || !latest.has(request.uuid));
    }, group && `${pathOf(group.uuid)}/members`);
    await pauses.read(fresh.items);
    if (ended) fresh.items.sort(newestBy("finished"));
    if (!isHeld()) [found, retries, listed] = [fresh, latest, edition];
    else if (!ended) found.items = found.items.map(old => fresh.items.find(each => each.uuid === old.uuid) ?? { ...old, left: true });
    draw();
  });

  draw();
  return Promise.all([
    list(signal, "queues", 1000).then(({ items }) => draw((queues = items))),
    every(signal, 5000, refresh),
    !ended && every(signal, 1000, draw),
  ]);
}
