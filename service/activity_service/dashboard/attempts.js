// A request's attempts, its errors and its timeline.

import { now } from "./clock.js";
import { h } from "./dom.js";
import { between, capital, moment, span } from "./format.js";
import { badge, errorLine } from "./requests.js";

const MESSAGES_KEPT = 50;

export const traceback = error => error?.details && h("pre", { class: "traceback", tabindex: 0 }, error.details);

function endOf(attempt, request) {
  if (attempt.end === null) return ["running", "running"];
  if (attempt.end === "lease_expired") return ["failed", "lease expired"];
  if (attempt.end === "released") return attempt.error ? ["failed", "failed"] : ["canceled", "handed back"];
  return [request.outcome ?? "running", request.outcome ?? "running"];
}

function attemptItem(attempt, request, open) {
  const facts = [moment(attempt.started), attempt.ended && `took ${between(attempt.started, attempt.ended)}`];
  const silence = attempt.end === "lease_expired" && "The worker stopped reporting.";
  const line = [
    h("b", {}, `Attempt ${attempt.attempt}`),
    badge(...endOf(attempt, request)),
    attempt.worker && h("code", { class: "worker", title: "Worker" }, attempt.worker),
    h("span", { class: "muted when" }, facts.filter(Boolean).join(" · ")),
    (attempt.error || silence) && h("div", { class: "why" }, attempt.error ? errorLine(attempt.error) : silence),
  ];
  const key = `${attempt.attempt} ${attempt.end}`;
  return attempt.error?.details
    ? h("details", { class: "attempt", "data-key": key, open }, h("summary", {}, line), traceback(attempt.error))
    : h("div", { class: "attempt", "data-key": key }, h("div", {}, line));
}

// Newest first, with the latest traceback open.
export function attemptList(attempts, request) {
  const latest = attempts.findLast(attempt => attempt.error?.details);
  return h("div", {},
    attempts.toReversed().map(attempt => attemptItem(attempt, request, attempt === latest)),
    attempts[0]?.attempt > 1 && h("p", { class: "note" }, "Earlier attempts are not kept."));
}

const claimOf = (versions, { started }) => versions.find(version => version.time === started);

// Versions in which the same caller changed only the progress are left out. Where there are attempts, they tell when it ran.
function versionSteps(request, versions, attempts) {
  const attempted = attempts.length > 0, claims = attempts.map(attempt => claimOf(versions, attempt));
  const differs = (at, name) => versions[at][name] !== versions[at - 1]?.[name];
  const told = (version, at) => differs(at, "display_message") || (differs(at, "state") && !(attempted && version.state === 1)) ||
    (differs(at, "by") && !claims.includes(version));
  return versions.filter(told).map(({ state, time, progress, display_message, by }) => {
    const status = ["waiting", "running", request.outcome ?? "succeeded"][state];
    const percent = state < 2 && progress != null && `${Math.round(progress)}%`;
    return { time, status, percent, by, text: (state < 2 && display_message) || capital(status) };
  });
}

function attemptSteps(request, versions, { attempt, started, ended, end }) {
  const waits = end && end !== "completed" && attempt < request.max_attempts;
  return [
    { time: started, status: "running", by: claimOf(versions, { started })?.by, text: `Attempt ${attempt} began` },
    ...(waits ? [{ time: ended, status: "waiting", text: "Waiting for another attempt" }] : []),
  ];
}

// The step that ends a request has no `seconds`.
function stepItem({ time, status, percent, by, text }, seconds, longest, isLast) {
  const length = seconds !== null && (isLast ? `${span(seconds)} so far` : `${status === "waiting" ? "waited" : "lasted"} ${span(seconds)}`);
  return h("li", { class: status }, text,
    h("span", { class: "muted" }, [percent, length, moment(time), by].filter(Boolean).join(" · ")),
    length && h("progress", { max: longest || 1, value: seconds, "aria-hidden": "true" }));
}

export function timeline(request, versions, attempts) {
  const steps = [...versionSteps(request, versions, attempts), ...attempts.flatMap(each => attemptSteps(request, versions, each))];
  steps.sort((one, other) => (one.time > other.time) - (one.time < other.time));
  const ends = [...steps.slice(1).map(step => Date.parse(step.time)), request.outcome ? null : now()];
  const lengths = steps.map((step, at) => ends[at] && Math.max(0, ends[at] - Date.parse(step.time)) / 1000);
  const messages = versions.filter((version, at) => at > 0 && version.display_message !== versions[at - 1].display_message);
  return [
    h("ol", { class: "timeline", tabindex: 0 }, steps.map((step, at) => stepItem(step, lengths[at], Math.max(...lengths), at === steps.length - 1))),
    messages.length >= MESSAGES_KEPT && h("p", { class: "note" }, `Only the latest ${MESSAGES_KEPT} messages are kept. The step before them includes the time of any others.`),
  ];
}
