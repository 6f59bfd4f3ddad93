// What can be done to a request. Each action throws if it is refused, with a reason in the dashboard's words.

import { Refusal, call, ensure, parse, read, segment } from "./api.js";
import { ask, confirm } from "./dom.js";
import { count, plural } from "./format.js";

const MOST_ASKED = 100;

export const pathOf = uuid => `requests/${segment(uuid)}`;

export const canRetry = request =>
  (request.queue !== null || Boolean(request.group)) && !("activity_wrapper" in request.data) && ["failed", "canceled"].includes(request.status);

// A Map from a request's uuid to its latest retry: {uuid, status, created}, and how many `retries` there were.
export async function latestRetries(signal, requests) {
  const uuids = requests.filter(canRetry).map(request => request.uuid), latest = new Map();
  for (let at = 0; at < uuids.length; at += MOST_ASKED) {
    const { items } = await read(signal, "retries", { of: uuids.slice(at, at + MOST_ASKED).join() });
    for (const retry of items) latest.set(retry.of, retry);
  }
  return latest;
}

const post = (uuid, body) => ensure("POST", `${pathOf(uuid)}/retry`, body);

export async function retry(uuid) {
  const { item, isNew } = await post(uuid);
  if (!isNew) throw new Refusal("It has a retry already. If that failed too, retry that one.");
  return item;
}

// Null if the secrets were needed and not given.
export async function retryAskingForSecrets(uuid) {
  try {
    return (await post(uuid)).item;
  } catch (error) {
    if (error.problem?.code !== "secrets_erased") throw error;
    const secrets = await askForSecrets();
    return secrets && (await post(uuid, { secrets })).item;
  }
}

async function askForSecrets() {
  const dialog = document.getElementById("secrets");
  const input = dialog.querySelector("textarea");
  const given = await ask(dialog);
  const text = input.value;
  input.value = "";
  if (!given) return null;
  try {
    if (text.trimStart().startsWith("{")) return parse(text);
  } catch {
    // The parser's own message would quote the secrets.
  }
  throw new Refusal('The secrets must be a JSON object, such as {"token": "…"}.');
}

export const cancel = uuid => ensure("PUT", pathOf(uuid), { state: 2, outcome: "canceled" });

// What canceling these does to those who wait for their entities.
async function effectOnLines(signal, requests) {
  let waiting = 0, more = false;
  for (const { uuid } of requests.filter(request => request.exclusive && request.status !== "blocked")) {
    // If it has just been deleted, the cancel will say so.
    const line = await call("GET", `${pathOf(uuid)}/line`, { signal }).catch(error => (error.problem?.status === 404 ? null : Promise.reject(error)));
    if (line?.items[0]?.uuid !== uuid) continue;
    waiting += line.items.length - 1;
    more ||= line.next_cursor !== null;
  }
  const who = waiting === 1 ? "1 request waits" : `${more ? "Over " : ""}${count(waiting)} requests wait`;
  const what = requests.length === 1 ? "its entity" : "their entities";
  return waiting ? ` ${who} in line for ${what}. The first in a line gets its turn at once, even if the work has not stopped yet.` : "";
}

export async function confirmCancel(signal, requests) {
  const members = requests.reduce((sum, { group }) => sum + (group?.members.in_flight ?? 0), 0);
  const along = members ? `That also cancels ${plural(members, "member")} in flight. ` : "";
  const effect = `${along}Whatever does the work learns of it at its next report.${await effectOnLines(signal, requests)}`;
  return requests.length === 1
    ? confirm(`Cancel this ${requests[0].group ? "group" : "request"}?`, `It ends as canceled. ${effect}`, "Keep it", "Cancel it")
    : confirm(`Cancel ${count(requests.length)} requests?`, `They end as canceled. ${effect}`, "Keep them", "Cancel them");
}
