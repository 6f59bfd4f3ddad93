// One request, live: its facts, timeline, data, keys and related requests.

import { Refusal, call, follow, list } from "./api.js";
import { ask, card, empty, h, heading, notify, problem, show } from "./dom.js";
import { link, moment, span } from "./format.js";
import { badge, chip, meter, requestTable, statusOf, titleOf } from "./requests.js";

const json = value => h("pre", { tabindex: 0 }, JSON.stringify(value, null, 2));
const time = value => value && moment(value);

function facts(request) {
  const took = request.finished && span((Date.parse(request.finished) - Date.parse(request.created)) / 1000);
  const rows = {
    Status: badge(request),
    Progress: meter(request),
    UUID: h("code", {}, request.uuid),
    Task: request.task_id,
    Call: [request.method, request.url].filter(Boolean).join(" "),
    "Exclusive on": request.exclusive,
    Queue: request.queue && `${request.queue}, attempt ${request.attempt} of ${request.max_attempts}`,
    "Not before": time(request.not_before),
    "Lease until": time(request.lease?.expires),
    "Last error": request.last_error?.message,
    Trigger: request.trigger && `${request.trigger.name} (${request.trigger.type.toLowerCase()})`,
    Created: time(request.created),
    Deadline: time(request.deadline),
    Finished: request.finished && `${time(request.finished)}, after ${took}`,
    Expires: time(request.expires),
  };
  return h("dl", {}, Object.entries(rows).map(([name, value]) => value && [h("dt", {}, name), h("dd", {}, value)]));
}

// Versions that changed only the progress are shown as one step.
function timeline(request, versions) {
  const repeats = (version, at) => ["state", "display_message"].every(name => version[name] === versions[at - 1]?.[name]);
  const steps = versions.filter((version, at) => !repeats(version, at)).map(version => {
    const status = version.state === 2 ? request.outcome ?? "succeeded" : statusOf(version);
    const details = [version.state < 2 && version.progress != null && `${Math.round(version.progress)}%`, moment(version.time)];
    const text = version.state < 2 && version.display_message || status[0].toUpperCase() + status.slice(1);
    return h("li", { class: status }, text, h("span", { class: "muted" }, details.filter(Boolean).join(" · ")));
  });
  return h("ol", { class: "timeline", tabindex: 0 }, steps);
}

function keyChips({ key_name, parts }) {
  const pairs = key_name.split(",").map((name, at) => [name, parts[at]]);
  const upTo = at => pairs.slice(0, at + 1).filter(([name], place) => name !== "state" || place === at);
  return h("div", { class: "chips" }, pairs.map(([name, value], at) => chip(name, value, value && link("search", upTo(at)))));
}

async function cancel(path) {
  if (!(await ask(document.getElementById("confirm")))) return;
  await call("PUT", path, { body: { state: 2, outcome: "canceled" } }).catch(error => notify(error.message));
}

export function requestPage(main, signal, _, uuid) {
  const path = `requests/${encodeURIComponent(uuid)}`;
  let request, loading = false, lists = { history: [], keys: [], related: [] };

  function draw() {
    if (!request) return show(main, heading("Request"), h("div", { class: "card" }, empty(`There is no request ${uuid}.`)));
    const button = h("button", { class: "danger", "data-key": "cancel", onclick: () => cancel(path) }, "Cancel request");
    const parts = { Result: request.result, Data: request.data, Headers: request.headers, Body: request.body };
    show(main,
      heading(titleOf(request), !request.outcome && button),
      h("div", { class: "stack", hidden: !request.error && !request.warnings.length },
        request.error && problem([request.error.code, request.error.message].filter(Boolean).join(": ")),
        request.warnings.map(warning => problem(warning, "waiting"))),
      h("div", { class: "columns" },
        h("div", { class: "stack" },
          card("Overview", facts(request)),
          Object.entries(parts).map(([title, value]) => value !== null && card(title, json(value)))),
        h("div", { class: "stack" },
          card("Timeline", timeline(request, lists.history)),
          card("Keys", h("div", { class: "keys" }, lists.keys.map(keyChips))))),
      card("Related requests", lists.related.length ? requestTable(lists.related) : empty("No request has a foreign key to this one.")));
  }

  async function loadLists() {
    for (let loaded; request && loaded !== request && !signal.aborted; draw()) {
      loaded = request;
      const load = async name => [name, (await list(signal, `${path}/${name}`, name === "keys" ? 1001 : 100)).items];
      lists = Object.fromEntries(await Promise.all(Object.keys(lists).map(load)));
    }
  }

  return follow(signal, `request:${uuid}`, "uuid", items => {
    [request] = items.values();
    draw();
    if (loading) return;
    loading = true;
    // A refusal here means that the request has just been deleted, and the stream will say so.
    loadLists().catch(error => signal.aborted || error instanceof Refusal || reportError(error)).finally(() => (loading = false));
  });
}
