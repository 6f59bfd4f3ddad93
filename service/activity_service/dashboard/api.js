// Calls the service: with a key where it wants one, and again whenever the connection is lost.

import { timedFetch } from "./clock.js";
import { askForKey, moveTo, scopeOf, storeKey, storedKey } from "./keys.js";
import { namespace } from "./namespace.js";
import { hasLapsed, isSignedIn, offerSignIn } from "./sign-in.js";

const RETRY = 1500;
const SLOW = 5000;
const TIME_OUT = 30_000; // The service gives a call 25 s.
const POLL_SECONDS = 20;
const SILENCE = 25_000; // A stream has a keep-alive every 15 s.
const CREDENTIAL_ENDED = ["revoked", "token_expired"];
const troubled = new Set();

// The service words these for a program.
const REASONS = new Map([
  ["secrets_erased", "Its secrets were erased when it ended. Retry it from its own page, which asks for them."],
  ["entity_busy", "Another request for the same entity is in flight. Wait for that one, or cancel it."],
  ["trigger_disabled", "The trigger is off. Turn it on first."],
  ["already_complete", "It has already ended."],
  ["version_mismatch", "Someone else has just changed it. Try again."],
]);

export class Refusal extends Error {
  constructor(message, problem = {}) {
    super(message);
    this.problem = problem;
  }
}

export class KeyRefusal extends Refusal {}

// The call may or may not have taken effect.
export class NoAnswer extends Error {
  constructor(method, cause) {
    super(method === "GET" ? `${cause}.` : `${cause}, so it is not known whether this was done.`);
  }
}

export const segment = encodeURIComponent;

// An integer that is too large for a double keeps its digits, where the browser can do that. With `verbatim`, any number does.
export function parse(text, verbatim = false) {
  const changes = (value, source) => (verbatim ? String(value) !== source : Math.abs(value) > Number.MAX_SAFE_INTEGER);
  const exact = (_, value, context) => (typeof value === "number" && changes(value, context.source) ? JSON.rawJSON(context.source) : value);
  if (verbatim && !JSON.rawJSON && /\d{16}/.test(text)) throw new Refusal("This browser would round its numbers. Use a newer one.");
  return JSON.parse(text, JSON.rawJSON && (verbatim || /\d{16}/.test(text)) ? exact : undefined);
}

// One call, within the time-out. The body of a `stream` is left unread. A reply is not slow during the seconds of its `wait`.
async function exchange(method, path, key, { body, signal, headers: own, stream, wait = 0 }) {
  const late = new AbortController();
  const timers = [setTimeout(() => late.abort(), TIME_OUT), method === "GET" && setTimeout(() => report(late, true), SLOW + 1000 * wait)];
  const headers = { ...own, ...(key && { Authorization: `Bearer ${key}` }) };
  const options = { method, headers, signal: AbortSignal.any([late.signal, signal].filter(Boolean)), body: body && JSON.stringify(body) };
  try {
    const response = await timedFetch(`v1/${path}`, { ...options, redirect: isSignedIn() ? "manual" : "follow" });
    if (!response.ok) return { response, problem: await response.json().catch(() => ({})) };
    return { response, text: stream ? null : await response.text() };
  } catch (error) {
    if (signal?.aborted) throw error;
    throw Object.assign(new NoAnswer(method, "The service did not answer"), { timedOut: late.signal.aborted });
  } finally {
    timers.forEach(clearTimeout);
    report(late, false);
  }
}

// A person has no key to enter, so is told what would help.
function refuseSignedIn(response, problem, key, scope) {
  if (hasLapsed(response, problem, key)) {
    if (problem.code === "invalid_token") throw new KeyRefusal(`Your sign-in was refused. ${problem.detail}`, problem);
    offerSignIn();
    throw new KeyRefusal("Your sign-in has ended. Reload this page to sign in again.", problem);
  }
  if (isSignedIn() && ["insufficient_scope", "wrong_namespace"].includes(problem?.code)) {
    throw new KeyRefusal(`This takes a role with the scope ${scope} in ${namespace}. Ask its admin for one.`, problem);
  }
}

// A key that is entered takes the place of one that the service knows only once it has been accepted.
async function open(method, path, options) {
  for (let entered = options.key; ; ) {
    const stored = storedKey(), key = entered ?? stored;
    const { response, text, problem } = await exchange(method, path, key, options);
    if (response.status >= 500) throw new NoAnswer(method, `The service answered with error ${response.status}`);
    const scope = scopeOf(method, path);
    refuseSignedIn(response, problem, key, scope);
    const weak = problem?.code === "insufficient_scope", home = problem?.code === "wrong_namespace" && problem.namespace;
    // A key that was entered for one action is asked for again, since its own namespace has nothing of this page.
    if (home && (!entered || options.key)) await moveTo(home, key, `That key is not for ${namespace}`);
    if (response.status !== 401 && !weak && !home) {
      if (entered) storeKey(entered);
      if (response.ok) return { response, text };
      throw new Refusal(REASONS.get(problem.code) ?? problem.detail ?? `The answer was HTTP ${response.status}.`, problem);
    }
    if (!entered && stored !== storedKey()) continue;
    const nothingToLose = !entered && !weak;
    const fault = !key ? "" : weak ? "This takes a stronger key. " : home ? `That key is for ${home}. ` : "That key is not known, or no longer works. ";
    entered = await askForKey(`${fault}Enter one ${scope === "read" ? "that may read" : `with the scope ${scope}`}.`);
    if (!entered) throw new KeyRefusal(`This takes a key with the scope ${scope}.`, problem);
    if (nothingToLose) {
      storeKey(entered);
      entered = null;
    }
  }
}

export async function call(method, path, options = {}) {
  const { text } = await open(method, path, options);
  return text ? parse(text, options.verbatim) : null;
}

// For what a page can do without: null on any failure, and it never asks for a key.
export async function peek(path) {
  const { text } = await exchange("GET", path, storedKey(), {}).catch(() => ({}));
  return text ? parse(text) : null;
}

// A change that is safe to repeat, which is sent again if its reply is lost: what it gives, and whether it made that.
export async function ensure(method, path, body) {
  try {
    const { response, text } = await open(method, path, { body });
    return { item: parse(text), isNew: response.status === 201 };
  } catch (error) {
    if (!(error instanceof NoAnswer) || error.timedOut) throw error;
    await pause(RETRY);
    return { item: await call(method, path, { body }), isNew: true };
  }
}

function report(source, lost) {
  troubled[lost ? "add" : "delete"](source);
  document.getElementById("offline").hidden = troubled.size === 0;
}

const pause = milliseconds => new Promise(resolve => setTimeout(resolve, milliseconds));

// Runs `attempt` until it returns. A refusal is thrown, and so is the end of the page that `signal` stands for.
async function persist(signal, attempt) {
  const source = Symbol();
  const recovered = () => report(source, false);
  try {
    for (;;) {
      try {
        return await attempt(recovered);
      } catch (error) {
        if (signal.aborted || error instanceof Refusal) throw error;
        report(source, true);
        await pause(RETRY);
      }
    }
  } finally {
    recovered();
  }
}

export const read = (signal, path, parameters = {}) =>
  persist(signal, () => call("GET", `${path}?${new URLSearchParams(parameters)}`, { signal }));

// A long poll. After a failure it asks without waiting, so that the banner goes as soon as the service is back.
export function poll(signal, path, parameters) {
  let tries = 0;
  return persist(signal, () => {
    const wait = tries++ ? 0 : POLL_SECONDS;
    return call("GET", `${path}?${new URLSearchParams({ ...parameters, wait })}`, { signal, wait });
  });
}

export const readText = async (signal, path) => (await open("GET", path, { signal, headers: { Accept: "text/plain" } })).text;

// The first `most` items of a list, and whether there are more.
export async function list(signal, path, most, parameters = {}) {
  const asked = new URLSearchParams(parameters);
  const items = [];
  for (;;) {
    asked.set("limit", Math.min(1000, most - items.length));
    const page = await read(signal, path, asked);
    items.push(...page.items);
    if (!page.next_cursor || items.length >= most) return { ...page, items, more: page.next_cursor !== null };
    asked.set("cursor", page.next_cursor);
  }
}

export async function every(signal, milliseconds, refresh) {
  for (; !signal.aborted; await pause(milliseconds)) await refresh();
}

// Runs `load` for each call, but one at a time, so that an old answer never draws over a new one.
// Calls that come during a run share the next.
export function refresher(signal, load) {
  let running = Promise.resolve(), next = null;
  return () => {
    next ??= running.then(() => ((next = null), load())).catch(error => signal.aborted || Promise.reject(error));
    running = next.catch(() => {});
    return next;
  };
}

// Keeps a Map of a topic's items, and calls `draw` with it a few times a second at most.
// EventSource can't send a key, so the stream is read by fetch.
export function follow(signal, topic, idField, draw) {
  let items, timer;
  const changed = () => (timer ??= setTimeout(() => ((timer = null), signal.aborted || draw(items)), 200));
  return persist(signal, async function attempt(recovered) {
    const fresh = new Map();
    for await (const event of events(signal, topic)) {
      if (event.type === "error") throw new (event.status >= 500 ? Error : Refusal)(event.detail);
      // This is no outage. The next call has a renewed token, or is refused with the reason.
      if (event.type === "closed" && CREDENTIAL_ENDED.includes(event.reason)) return attempt(recovered);
      if (event.type === "removed") fresh.delete(event.item[idField]);
      else if (event.item) fresh.set(event.item[idField], event.item);
      if (event.type === "synced") {
        recovered();
        draw((items = fresh));
      } else if (items === fresh) changed();
    }
    throw new Error("The stream ended.");
  });
}

async function* events(signal, topic) {
  const own = new AbortController();
  const { response } = await open("GET", `events?${new URLSearchParams({ topic })}`, { signal: AbortSignal.any([signal, own.signal]), stream: true });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let rest = ""; ; ) {
      const watchdog = setTimeout(() => own.abort(), SILENCE);
      const { value, done } = await reader.read().finally(() => clearTimeout(watchdog));
      if (done) return;
      const lines = (rest + value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data:")) yield parse(line.slice(5));
    }
  } finally {
    own.abort();
  }
}
