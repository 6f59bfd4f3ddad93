// Search by a uuid, an index, a queue or an outcome. The page's address holds the query, so it can be shared.

import { every, list, refresher } from "./api.js";
import { card, choice, empty, field, h, heading, notify, show } from "./dom.js";
import { endedWithin, find, footer, tally, warningsOf } from "./finding.js";
import { capital, link } from "./format.js";
import { Pauses } from "./pauses.js";
import { requestTable } from "./requests.js";

const STATUSES = [
  ["", "Any"], ["in_flight=true", "In flight"], ["in_flight=false", "Complete"],
  ...["succeeded", "failed", "canceled"].map(outcome => [`outcome=${outcome}`, capital(outcome)]),
];
const TIMES = new Set(["created_after", "created_before", "finished_after", "finished_before"]);

const partsOf = index => index.split(",").filter(part => part && part !== "state");

function uuidForm() {
  const input = h("input", { class: "uuid", required: true, spellcheck: "false", placeholder: "0b0e7a52-6c1d-4f3e-9a55-3d2f8c7b1e04" });
  function onsubmit(event) {
    event.preventDefault();
    const groups = input.value.toLowerCase().replace(/[\s{}-]/g, "").match(/^([\da-f]{8})([\da-f]{4})([\da-f]{4})([\da-f]{4})([\da-f]{12})$/);
    if (groups) location.hash = link(`requests/${groups.slice(1).join("-")}`);
    else notify("That is not a uuid, which has 32 hexadecimal digits.");
  }
  return h("form", { class: "card form", onsubmit }, field("UUID", input), h("button", {}, "Open"));
}

function queryForm(parameters, indices) {
  const chosen = [...parameters].find(pair => STATUSES.some(([value]) => value === pair.join("=")))?.join("=");
  const asked = [...parameters].filter(pair => pair.join("=") !== chosen);
  const isOwn = ([name]) => name === "queue" || name === "outcome" || TIMES.has(name);
  const named = new Set(asked.filter(pair => !isOwn(pair)).map(([name]) => name));
  const serves = index => partsOf(index).slice(0, named.size).filter(part => named.has(part)).length === named.size;
  const index = choice({}, [["", "None"], ...indices.map(name => [name, name])], indices.find(serves) ?? "");
  const status = choice({}, STATUSES, chosen);
  const inputs = h("div", { class: "contents" });
  const entered = () => [...inputs.querySelectorAll("input")].map(each => [each.name, each.value]).filter(([, value]) => value);

  function drawInputs(given) {
    const names = new Set([...partsOf(index.value), "queue", ...given.map(([name]) => name)]);
    const pairs = [...names].flatMap(name => (given.some(pair => pair[0] === name) ? given.filter(pair => pair[0] === name) : [[name, ""]]));
    inputs.replaceChildren(...pairs.map(([name, value]) => field(name, h("input", { name, value }))));
  }

  function onsubmit(event) {
    event.preventDefault();
    const target = link("search", [...entered(), ...new URLSearchParams(status.value)]);
    if (target === location.hash) dispatchEvent(new Event("hashchange"));
    else location.hash = target;
  }

  index.addEventListener("change", () => drawInputs(entered().filter(isOwn)));
  drawInputs(asked);
  return h("form", { class: "card form", onsubmit },
    field("Index", index), inputs, field("Status", status), h("button", { class: "primary" }, "Search"));
}

export async function searchPage(main, signal, parameters) {
  const indices = (await list(signal, "indices", 2000)).items.filter(index => index !== "state");
  const results = h("div", { class: "stack" }, empty("Loading…"));
  main.append(heading("Search"), uuidForm(), queryForm(parameters, indices), results);

  const period = { from: parameters.get("finished_after"), to: parameters.get("finished_before") };
  const query = [...parameters].filter(([name]) => name !== "finished_after" && name !== "finished_before");
  if (period.to) query.push(["created_before", period.to]);
  const pauses = new Pauses(signal);
  let found, pages = 1;

  const draw = () => show(results,
    warningsOf(found),
    card("Requests",
      [found.items.length ? requestTable(pauses.mark(found.items)) : empty("No request matches."), footer(found, () => refresh((pages = found.pages + 1)))],
      h("span", { class: "muted tally" }, tally(found))));

  const isInPeriod = endedWithin(period);
  const refresh = refresher(signal, async () => {
    found = await find(signal, query, pages, requests => requests.filter(isInPeriod));
    await pauses.read(found.items);
    draw();
  });

  return every(signal, 5000, refresh);
}
