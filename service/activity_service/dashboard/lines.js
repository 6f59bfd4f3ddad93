// Where blocked requests stand in their lines. A place changes with no event, so pages ask again.

import { pathOf } from "./actions.js";
import { Refusal, list } from "./api.js";

const LONGEST_FOR_AN_ENTITY = 1001;
const MOST_HOLDERS = 1000;
const FRONT = 100;

export const isBlocked = request => request.status === "blocked";

// While an upgrade is unfinished there is no `blocked_by`, and there are only entities to wait for.
export const waitOf = request => (isBlocked(request) ? request.blocked_by ?? "entity" : null);

// The line that a request waits in, or else the first that it went through. A line for slots has no limit, so only its front is read.
// A holder may be blocked too, by the next thing that it needs. There is none during a hand-over.
export async function readLine(signal, request) {
  const wait = waitOf(request) ?? (request.exclusive ? "entity" : "concurrency");
  const front = most => list(signal, `${pathOf(request.uuid)}/line`, most);
  const waits = each => waitOf(each) === wait;
  let line = await front(wait === "entity" ? LONGEST_FOR_AN_ENTITY : FRONT);
  if (line.more && !line.items.some(waits)) line = await front(MOST_HOLDERS + FRONT);
  return { wait, more: line.more, holders: line.items.filter(each => !waits(each)), waiters: line.items.filter(waits) };
}

// A Map from each waiter's uuid to its `number`, from 1, and the `holder` of an entity.
export const placesIn = ({ wait, holders, waiters }) =>
  new Map(waiters.map(({ uuid }, at) => [uuid, { number: at + 1, holder: wait === "entity" && holders[0] }]));

// For those who wait for an entity. Each line is read once.
export async function placesOf(signal, requests) {
  const places = new Map();
  for (const request of requests.filter(each => waitOf(each) === "entity")) {
    try {
      if (!places.has(request.uuid)) for (const entry of placesIn(await readLine(signal, request))) places.set(...entry);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error; // It has just been deleted.
    }
  }
  return places;
}
