// The search's form, and what its box means. The address has a parameter for each `path=value`.

import { choice, field, h } from "./dom.js";
import { capital, link } from "./format.js";
import { RANGES } from "./periods.js";

// The page's own parameters. The comma keeps each from being a path that someone's data has.
export const WORDS = ",words", PERIOD = ",period", SCAN = ",scan";

const STATUSES = [
  ["", "Any"], ["in_flight=true", "In flight"], ["in_flight=false", "Complete"],
  ...["succeeded", "failed", "canceled"].map(outcome => [`outcome=${outcome}`, capital(outcome)]),
];
const PERIODS = [["", "Any time"], ...[...RANGES].map(([name, { label }]) => [name, label])];
const QUOTED = String.raw`"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[\da-f]{4})*"`;
// A pasted URL, or an id that ends in "=", is no pair.
const PAIR = new RegExp(String.raw`(?<!\S)(${QUOTED}|[^\s="/?]+)\s*=\s*(${QUOTED}|[^\s=]\S*)`, "g");

const quote = (text, plain) => (plain.test(text) ? text : JSON.stringify(text));
const unquote = text => (new RegExp(`^${QUOTED}$`).test(text) ? JSON.parse(text) : text);
const spell = ([name, value]) => `${quote(name, /^[^\s="/?]+$/)}=${quote(value, /^[^\s="]+$/)}`;

export const pairsIn = parameters => [...parameters].filter(([name]) => ![WORDS, PERIOD, SCAN].includes(name));

export function searchForm(parameters) {
  const pairs = pairsIn(parameters), chosen = pairs.find(pair => STATUSES.some(([value]) => value === pair.join("=")));
  const value = [...pairs.filter(pair => pair !== chosen).map(spell), parameters.get(WORDS)].filter(Boolean).join(" ");
  const box = h("input", { type: "search", value, spellcheck: "false", autocapitalize: "off", placeholder: "A uuid, a task id, path=value or words" });
  const period = choice({}, PERIODS, parameters.get(PERIOD)), status = choice({}, STATUSES, chosen?.join("="));

  function onsubmit(event) {
    event.preventDefault();
    const entered = [...box.value.matchAll(PAIR)].map(match => match.slice(1).map(unquote));
    const own = [[WORDS, box.value.replace(PAIR, "").trim()], [PERIOD, period.value]].filter(([, text]) => text);
    const target = link("search", [...entered, ...new URLSearchParams(status.value), ...own]);
    if (target === location.hash) dispatchEvent(new Event("hashchange"));
    else location.hash = target;
  }

  return h("form", { class: "card form search", role: "search", onsubmit },
    field("Find", box), field("Created", period), field("Status", status), h("button", { class: "primary" }, "Search"));
}
