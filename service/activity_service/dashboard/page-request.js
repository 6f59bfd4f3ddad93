// One request, live: its facts, attempts, log, timeline, data, keys and related requests.

import { canRetry, cancel, confirmCancel, latestRetries, pathOf, retryAskingForSecrets } from "./actions.js";
import { NoAnswer, Refusal, every, list, peek, refresher } from "./api.js";
import { attemptList, timeline, traceback } from "./attempts.js";
import { traceUrl } from "./caller.js";
import { hasPassed } from "./clock.js";
import { control } from "./controls.js";
import { card, empty, h, heading, notify, problem, show } from "./dom.js";
import { between, capital, count, link, moment, plural, span, until } from "./format.js";
import { GroupView } from "./group.js";
import { isBlocked, placesIn, readLine, waitOf } from "./lines.js";
import { LogView } from "./log.js";
import { Pauses } from "./pauses.js";
import { awaited, chip, errorLine, followRequests, meter, placeLine, requestTable, statusBadge, titleOf } from "./requests.js";
import { Usual, durationOf, isFarOver } from "./usual.js";

const LISTS = { history: 200, keys: 1001, attempts: 20, related: 100 };
const WAITERS_SHOWN = 20;
const LINES = { entity: "The line for its entity", concurrency: "The line for its slot", group: "The line for its group's slots" };

const json = value => h("pre", { tabindex: 0 }, JSON.stringify(value, null, 2));
const editionOf = request => request && `${request.updated} ${request.version} ${request.status}`;
const time = value => value && moment(value);
const author = name => name && h("bdi", {}, name);
const toRequest = (uuid, text = h("code", {}, uuid)) => uuid && h("a", { href: link(`requests/${uuid}`) }, text);

function placeIn(line, request) {
  if (line?.wait !== waitOf(request)) return null;
  const place = placesIn(line).get(request.uuid);
  return place ? placeLine(place, place.holder && titleOf(place.holder)) : line.more && `Behind more than ${count(line.waiters.length - 1)} others`;
}

function traceLink({ traceparent }) {
  const id = traceparent.split("-")[1], href = traceUrl(id);
  return href ? h("a", { href, target: "_blank" }, h("code", {}, id)) : h("code", {}, id);
}

const durationText = request => `${span(durationOf(request))}${request.outcome ? "" : " so far"}`;

const farOver = (request, { median }) => h("div", { class: "card banner waiting far-over", "data-key": "far-over" },
  h("div", {}, h("b", { class: "toned" }, "Far over the usual time"), `: ${durationText(request)}, against ${span(median)}.`));

function facts(request, line, parent, usual) {
  const next = request.next_attempt, slots = request.concurrency;
  const rows = {
    Status: statusBadge(request),
    "Waits for": isBlocked(request) && capital(awaited(request)),
    Place: placeIn(line, request),
    Progress: !request.group && meter(request),
    Waited: request.started > request.created && between(request.created, request.started),
    Duration: durationText(request),
    Usually: usual && `${span(usual.median)}, the median of ${count(usual.among)} like it that succeeded`,
    Group: toRequest(request.parent, parent ? titleOf(parent) : undefined),
    UUID: h("code", {}, request.uuid),
    Task: request.task_id,
    Trace: request.trace && traceLink(request.trace),
    Call: [request.method, request.url].filter(Boolean).join(" "),
    "Exclusive on": request.exclusive,
    Concurrency: slots && `${count(slots.max)} at a time for each ${[slots.per].flat().join(", ")}`,
    Queue: request.queue && h("a", { href: link("search", { queue: request.queue }) }, request.queue),
    Attempts: request.queue && `${request.attempt} of ${request.max_attempts}`,
    "Next attempt": next && (hasPassed(next) ? `Due since ${time(next)}` : `In ${until(next)}, at ${time(next)}`),
    "Lease until": request.status === "running" && time(request.lease?.expires),
    "Last error": !request.error && request.last_error && errorLine(request.last_error),
    "Retry of": toRequest(request.retry_of),
    Trigger: request.trigger && `${request.trigger.name} (${request.trigger.type.toLowerCase()})`,
    Created: time(request.created),
    "Made by": author(request.created_by),
    "Not before": time(request.not_before),
    Deadline: time(request.deadline),
    Finished: request.finished && `${time(request.finished)}, after ${between(request.created, request.finished)}`,
    "Ended by": author(request.ended_by),
    Expires: time(request.expires),
  };
  return h("dl", {}, Object.entries(rows).map(([name, value]) => value && [h("dt", {}, name), h("dd", {}, value)]));
}

function keyChips({ key_name, parts }) {
  const pairs = key_name.split(",").map((name, at) => [name, parts[at]]);
  const upTo = at => pairs.slice(0, at + 1).filter(([name], place) => name !== "state" || place === at);
  return h("div", { class: "chips" }, pairs.map(([name, value], at) => chip(name, value, value && link("search", upTo(at)))));
}

// A traceback that one of the attempts has is shown there.
function failure({ error, status }, attempts) {
  const elsewhere = attempts.some(attempt => attempt.error?.details === error?.details);
  return error && h("div", { class: `card banner ${status}`, "data-key": "error" }, h("div", {}, errorLine(error)), !elsewhere && traceback(error));
}

const retried = retry => retry &&
  h("div", { class: `card banner retried ${retry.status}`, role: "status", "data-key": "retried" },
    h("span", {}, `It was retried ${retry.retries > 1 ? `${count(retry.retries)} times, last ` : ""}on ${moment(retry.created)}.`),
    statusBadge(retry), toRequest(retry.uuid, retry.retries > 1 ? "Open the latest retry" : "Open the retry"));

const refused = error => error &&
  problem([error instanceof NoAnswer ? "" : "It was not retried. ", `${error.message} `, toRequest(error.problem?.holder, "Open that request")], "waiting");

const pausedNote = () => problem(["Its queue is paused, so no worker takes it. ", h("a", { href: link("queues") }, "Open the queues")], "waiting");

const lineCard = ({ wait, holders, waiters, more }) => waiters.length > 0 && card(LINES[wait], [
  requestTable([...holders, ...waiters.slice(0, WAITERS_SHOWN).map((each, at) => ({ ...each, place: { number: at + 1 } }))]),
  (more || waiters.length > WAITERS_SHOWN) && h("p", { class: "note" }, more ? "More wait behind these." : `And ${count(waiters.length - WAITERS_SHOWN)} more.`),
], h("span", { class: "muted" }, `${plural(holders.length, "holder")}, then those who wait`));

export function requestPage(main, signal, _, uuid) {
  const lists = { history: [], keys: [], attempts: [], related: [] };
  const pauses = new Pauses(signal), usual = new Usual();
  let request, line, parent, group, log, listed, retry, refusal, synced = false;

  async function onRetry() {
    try {
      [retry, refusal] = [(await retryAskingForSecrets(request.uuid)) ?? retry, null];
    } catch (error) {
      refusal = error;
    }
    draw();
    refresh();
  }

  async function onCancel() {
    if (!(await confirmCancel(signal, [request]))) return;
    await cancel(request.uuid);
    notify("Canceled it.");
  }

  function draw() {
    if (!synced) return;
    if (!request) return show(main, heading("Request"), h("div", { class: "card" }, empty(`There is no request ${uuid}.`)));
    const parts = { Result: request.result, Data: request.data, Headers: request.headers, Body: request.body };
    show(main,
      heading(titleOf(request), h("div", { class: "actions" },
        group?.controls(request),
        !request.outcome && control({ class: "danger", "data-key": "cancel" }, group ? "Cancel group" : "Cancel request", onCancel),
        canRetry(request) && retry === null && control({ class: "primary", "data-key": "retry" }, "Retry", onRetry))),
      retried(retry) || refused(refusal),
      pauses.holds(request) && pausedNote(),
      failure(request, lists.attempts),
      isFarOver(request, usual.known) && farOver(request, usual.known),
      request.warnings.map(warning => problem(warning, "waiting")),
      group?.sections(request),
      lists.attempts.length > 0 && card("Attempts", attemptList(lists.attempts, request)),
      log.element,
      h("div", { class: "columns", "data-key": "columns" },
        h("div", { class: "stack" },
          card("Overview", facts(request, line, parent, usual.known)),
          Object.entries(parts).map(([title, value]) => value !== null && card(title, json(value)))),
        h("div", { class: "stack" },
          card("Timeline", timeline(request, lists.history, lists.attempts)),
          card("Keys", h("div", { class: "keys" }, lists.keys.map(keyChips))))),
      !request.outcome && line && lineCard(line),
      lists.related.length > 0 && card("Related requests", requestTable(lists.related)));
    group?.paint();
  }

  // Related requests, its retry, the line and a pause change with no event here, and so does an attempt whose lease runs out.
  const refresh = refresher(signal, async () => {
    const current = request;
    if (!current) return;
    const names = editionOf(current) === listed ? ["related", ...(current.lease ? ["attempts"] : [])] : Object.keys(LISTS);
    const load = async name => [name, (await list(signal, `${pathOf(current.uuid)}/${name}`, LISTS[name])).items];
    try {
      Object.assign(lists, Object.fromEntries(await Promise.all(names.map(load))));
      line = !current.outcome && (current.exclusive || current.concurrency || isBlocked(current)) ? await readLine(signal, current) : null;
      if (current.parent && parent === undefined) parent = await peek(pathOf(current.parent));
      const before = retry, latest = await latestRetries(signal, [current]);
      if (retry === before) retry = latest.get(current.uuid) ?? null; // Else one was made here during the reading.
      await pauses.read([current]);
      draw((listed = editionOf(current)));
    } catch (error) {
      if (!(error instanceof Refusal)) throw error; // It has just been deleted, and the stream will say so.
    }
  });

  function onChange([current]) {
    // A group changes every second, so its lists wait for their next turn.
    const changed = group ? current?.status !== request?.status : editionOf(current) !== editionOf(request);
    if (current?.created !== request?.created) [group, log] = [current?.group && new GroupView(signal, current), current && new LogView(signal, current)];
    [request, synced] = [current, true];
    draw();
    if (changed) refresh();
  }

  return Promise.all([
    followRequests(signal, `request:${uuid}`, onChange),
    every(signal, 3000, refresh),
    every(signal, 200, async () => (await group?.refresh()) && draw()),
    every(signal, 200, () => log?.refresh(request)),
    every(signal, 1000, () => request && usual.read(request)),
  ]);
}
