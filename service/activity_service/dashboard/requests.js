// Requests in a table, and the pieces of them that several pages show.

import { every, follow } from "./api.js";
import { hasPassed } from "./clock.js";
import { h, listing } from "./dom.js";
import { age, count, link, moment, until } from "./format.js";

const MOST_CHIPS = 4;

const asItStands = request =>
  request.status === "running" && request.lease && hasPassed(request.lease.expires)
    ? { ...request, status: "waiting", next_attempt: request.lease.expires }
    : request;

// Calls `draw` with a topic's requests at each change, and every second, because no event tells of a lease that runs out.
// Only a live list may judge a lease so. Any other would miss its renewals.
export function followRequests(signal, topic, draw) {
  let held;
  const redraw = () => held && draw([...held.values()].map(asItStands));
  return Promise.all([follow(signal, topic, "uuid", items => redraw((held = items))), every(signal, 1000, redraw)]);
}

export const isDelayed = request => request.next_attempt !== null && !hasPassed(request.next_attempt);

// In a list, what the worker said is of more use than that the attempts are used up.
export function errorOf({ error, last_error, outcome }) {
  if (!outcome) return last_error;
  return error?.code === "attempts_exhausted" ? last_error ?? error : error;
}

export function errorLine({ code, message }) {
  if (!code && !message) return "An error with no message";
  const repeats = message?.startsWith(`${code}: `);
  return [code && h("b", { class: "code" }, code), code && message && ": ", h("bdi", {}, repeats ? message.slice(code.length + 2) : message)];
}

export const titleOf = request =>
  request.display_message || [request.method, request.url].filter(Boolean).join(" ") || request.task_id || request.uuid;

export const badge = (tone, text) => h("span", { class: `badge ${tone}` }, text);

export const statusBadge = request => badge(request.status, request.status);

export const runMarks = marks => (marks.length ? h("div", { class: "runs" }, marks) : h("span", { class: "muted" }, "None yet"));

export const anchor = request => h("a", { class: "name", href: link(`requests/${request.uuid}`) }, titleOf(request));

export const when = (time, suffix) => h("time", { title: moment(time) }, age(time), suffix);

export function meter(request) {
  const done = request.outcome === "succeeded" ? 100 : request.progress;
  return done != null && h("div", { class: `meter ${request.status}` },
    h("progress", { max: 100, value: done, "aria-label": "Progress" }), h("span", {}, `${Math.round(done)}%`));
}

export const chip = (name, value, href) =>
  h(href ? "a" : "span", { class: "chip", href }, h("span", { class: "muted" }, name), " ", value);

export const queryChips = query => h("div", { class: "chips" }, [...new URLSearchParams(query)].map(([name, value]) => chip(name, value)));

function valuesAt(value, path) {
  if (Array.isArray(value)) return value.flatMap(member => valuesAt(member, path));
  if (value === null || typeof value !== "object" || JSON.isRawJSON?.(value)) {
    return path === "" && value !== null ? [value.rawJSON ?? String(value)] : [];
  }
  return Object.keys(value)
    .filter(name => `${path}.`.startsWith(`${name}.`))
    .flatMap(name => valuesAt(value[name], path.slice(name.length + 1)));
}

// What a request is about: the values of its indices, each with the query that finds it by them.
export function subjectsOf(request) {
  const subjects = new Map();
  for (const index of [request.data.indices ?? []].flat()) {
    const query = [];
    for (const path of index.split(",").map(part => part.trim()).filter(part => part !== "state")) {
      const values = valuesAt(request.data, path.replace(/^data\./, ""));
      if (!values.length) break;
      query.push(...values.slice(0, 3).map(value => [path, value]));
      if (!subjects.has(path)) subjects.set(path, { path, text: values.join(", "), query: [...query] });
    }
  }
  return [...subjects.values()];
}

export function aboutOf(request) {
  const chips = subjectsOf(request).slice(0, MOST_CHIPS)
    .map(({ path, text, query }) => chip(path.split(".").pop(), text, link("search", query)));
  if (request.queue) chips.push(chip("queue", request.queue, link("search", { queue: request.queue })));
  return chips.length > 0 && h("div", { class: "chips" }, chips);
}

const withError = request =>
  [anchor(request), errorOf(request) && h("div", { class: "small muted line" }, errorLine(errorOf(request)))];

export const placeLine = ({ number, holder }, text = "the holder") =>
  [`Number ${count(number)} in line`, holder && [", after ", h("a", { href: link(`requests/${holder.uuid}`) }, text)]];

// A page that knows a blocked request's `place`, or that its queue is `paused`, adds that to the request.
function progress(request) {
  const note = request.place ? placeLine(request.place) : isDelayed(request) && `Due in ${until(request.next_attempt)}`;
  const pause = request.paused && h("a", { class: "small toned waiting line", href: link("queues") }, "Its queue is paused");
  return [note ? h("span", { class: "small muted" }, note) : meter(request), pause];
}

export const COLUMNS = {
  status: { kind: "status", heading: "Status", cell: statusBadge },
  request: { kind: "what", heading: "Request", cell: withError },
  about: { kind: "about", heading: "About", cell: aboutOf },
  progress: { kind: "progress", heading: "Progress", cell: progress },
  age: { kind: "age", heading: "Age", cell: request => when(request.created) },
};

export const requestTable = requests => listing(Object.values(COLUMNS), requests, request => request.uuid);
