// Requests in a table, and the pieces of them that several pages show.

import { every, follow } from "./api.js";
import { hasPassed } from "./clock.js";
import { h, listing } from "./dom.js";
import { age, count, link, moment, plural, until } from "./format.js";
import { waitOf } from "./lines.js";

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

export const isHeld = ({ group, outcome }) => group?.max_running === 0 && !group.stopping && !outcome;

// What is left of the bar stands for the members in flight. One failure among thousands still gets a sliver.
export function groupBar({ group: { members }, progress }) {
  const shares = ["succeeded", "failed", "canceled", "in_flight"].filter(name => members[name])
    .map(name => ({ name, width: Math.max(members[name], members.total / 80) }));
  const words = shares.map(({ name }) => `${count(members[name])} ${name.replace("_", " ")}`).join(", ") || "No members";
  let x = 0;
  const parts = shares.map(({ name, width }) => h("rect", { class: name.replace("_", "-"), x: (x += width) - width, width, height: 1 }));
  return h("div", { class: "meter" },
    h("svg", { class: "bar", viewBox: `0 0 ${x || 1} 1`, preserveAspectRatio: "none", role: "img" }, h("title", {}, words), parts),
    h("span", {}, `${Math.floor(progress ?? 0)}%`));
}

function groupChips(request) {
  const { members, stopping } = request.group;
  const toned = (tone, text, href) => h(href ? "a" : "span", { class: `chip toned ${tone}`, href }, text);
  return [
    chip("group", plural(members.total, "member")),
    members.failed > 0 && toned("failed", `${count(members.failed)} failed`, link("failures", { group: request.uuid })),
    stopping ? toned("failed", "stopping") : isHeld(request) && toned("waiting", "held"),
  ];
}

export function meter(request) {
  if (request.group) return groupBar(request);
  const done = request.outcome === "succeeded" ? 100 : request.progress;
  return done != null && h("div", { class: `meter ${request.status}` },
    h("progress", { max: 100, value: done, "aria-label": "Progress" }), h("span", {}, `${Math.round(done)}%`));
}

export const chip = (name, value, href) =>
  h(href ? "a" : "span", { class: "chip", href }, h("span", { class: "muted" }, name), " ", value);

export const queryChips = query => h("div", { class: "chips" }, [...new URLSearchParams(query)].map(([name, value]) => chip(name, value)));

export function valuesAt(value, path) {
  if (Array.isArray(value)) return value.flatMap(member => valuesAt(member, path));
  if (value === null || typeof value !== "object" || JSON.isRawJSON?.(value)) {
    return path === "" && value !== null ? [value.rawJSON ?? String(value)] : [];
  }
  return Object.keys(value)
    .filter(name => `${path}.`.startsWith(`${name}.`))
    .flatMap(name => valuesAt(value[name], path.slice(name.length + 1)));
}

// The paths of each index that it declares.
export const indicesOf = request =>
  [request.data.indices ?? []].flat().map(index => index.split(",").map(part => part.trim()).filter(part => part !== "state"));

// What a request is about: the values of its indices, each with the query that finds it by them.
export function subjectsOf(request) {
  const subjects = new Map();
  for (const paths of indicesOf(request)) {
    const query = [];
    for (const path of paths) {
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
  if (request.group) chips.push(groupChips(request));
  return chips.length > 0 && h("div", { class: "chips" }, chips);
}

const withError = request =>
  [anchor(request), errorOf(request) && h("div", { class: "small muted line" }, errorLine(errorOf(request)))];

export const placeLine = ({ number, holder }, text = "the holder") =>
  [`Number ${count(number)} in line`, holder && [", after ", h("a", { href: link(`requests/${holder.uuid}`) }, text)]];

export function awaited(request) {
  if (waitOf(request) === "concurrency") return `a slot (${[request.concurrency.per].flat().join(", ")})`;
  return { entity: "its entity", group: "a group slot" }[waitOf(request)];
}

export const waitLine = request => awaited(request) && `Waits for ${awaited(request)}`;

// A page that knows a blocked request's `place`, or that its queue is `paused`, adds that to the request.
function progress(request) {
  const note = request.place ? placeLine(request.place) : waitLine(request) || (isDelayed(request) && `Due in ${until(request.next_attempt)}`);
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
