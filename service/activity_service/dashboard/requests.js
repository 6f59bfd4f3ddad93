// Requests in a table, and the pieces of them that several pages show.

import { h, row, table } from "./dom.js";
import { age, link, moment } from "./format.js";

const MOST_CHIPS = 4;

export const statusOf = request => request.outcome ?? (request.state ? "running" : "waiting");

export const titleOf = request =>
  request.display_message || [request.method, request.url].filter(Boolean).join(" ") || request.task_id || request.uuid;

export const badge = request => h("span", { class: `badge ${statusOf(request)}` }, statusOf(request));

export function meter(request) {
  const done = request.outcome === "succeeded" ? 100 : request.progress;
  return done != null && h("div", { class: `meter ${statusOf(request)}` },
    h("progress", { max: 100, value: done, "aria-label": "Progress" }), h("span", {}, `${Math.round(done)}%`));
}

export const chip = (name, value, href) =>
  h(href ? "a" : "span", { class: "chip", href }, h("span", { class: "muted" }, name), " ", value);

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

function about(request) {
  const chips = subjectsOf(request).slice(0, MOST_CHIPS)
    .map(({ path, text, query }) => chip(path.split(".").pop(), text, link("search", query)));
  return h("div", { class: "chips" }, chips, request.queue && chip("queue", request.queue, link("", { filter: request.queue })));
}

export const requestTable = requests =>
  table("requests", ["Status", "Request", "About", "Progress", "Age"], requests.map(request =>
    row(request.uuid,
      badge(request),
      h("a", { href: link(`requests/${request.uuid}`) }, titleOf(request)),
      about(request),
      meter(request),
      h("time", { title: moment(request.created) }, age(request.created)))));
