// How long work like a request usually takes. The command `show` goes by the same rule.

import { peek } from "./api.js";
import { isUpgraded } from "./caller.js";
import { now } from "./clock.js";
import { indicesOf, valuesAt } from "./requests.js";

const FEWEST = 3, MOST = 20;
const LEAST_EXCESS = 10;
const REST = 5000;

export const durationOf = ({ created, started, finished }) => ((finished ? Date.parse(finished) : now()) - Date.parse(started ?? created)) / 1000;

const propertyOf = path => path.replace(/^data\./, "");

const valuesOf = (request, path) => valuesAt(request.data, propertyOf(path));

function queryFor(request) {
  const isPlain = parts => parts.every(path => valuesOf(request, path).length === 1);
  const [longest = []] = indicesOf(request).filter(isPlain).sort((one, other) => other.length - one.length);
  const pairs = longest.map(path => [`data.${propertyOf(path)}`, valuesOf(request, path)[0]]);
  return String(new URLSearchParams(request.queue ? [...pairs, ["queue", request.queue]] : pairs));
}

function usualAmong(others, request) {
  const paths = indicesOf(request).flat();
  const kindOf = each => JSON.stringify([each.queue, paths.map(path => valuesOf(each, path))]);
  const alike = others.filter(each => each.outcome === "succeeded" && each.uuid !== request.uuid && kindOf(each) === kindOf(request));
  const durations = alike.slice(0, MOST).map(durationOf).sort((one, other) => one - other), middle = (durations.length - 1) / 2;
  return durations.length < FEWEST ? null : { median: (durations[Math.floor(middle)] + durations[Math.ceil(middle)]) / 2, among: durations.length };
}

export const isFarOver = (request, usual) =>
  Boolean(usual) && durationOf(request) > 2 * usual.median && durationOf(request) >= usual.median + LEAST_EXCESS;

export class Usual {
  // {median, among}, or null if too little is known.
  known = null;
  #query = "";
  #due = 0;

  // It asks again only if the request's values have changed, or there was no answer.
  async read(request) {
    const query = queryFor(request);
    if (query === this.#query || !isUpgraded() || performance.now() < this.#due) return;
    const page = query ? await peek(`search?${query}&in_flight=false&limit=100`) : { items: [] };
    [this.known, this.#query] = page ? [usualAmong(page.items, request), query] : [null, ""];
    this.#due = performance.now() + REST;
  }
}
