// What a group adds to its page: how it stands, its controls, its members as cells, and those that failed or run.

import { pathOf } from "./actions.js";
import { Refusal, ensure } from "./api.js";
import { Cells } from "./cells.js";
import { control } from "./controls.js";
import { ask, card, h, notify, tile } from "./dom.js";
import { count, link, plural } from "./format.js";
import { Members } from "./members.js";
import { badge, groupBar, isHeld, requestTable } from "./requests.js";

const ROWS = 10;
const ORDER = ["running", "waiting", "blocked"];
const REST = 1500;
const REST_FOR_WORK = 4; // If the service is slow to answer, the page asks less often.

function standing(request) {
  const { sealed, stopping, max_running, stop_after, tolerate } = request.group;
  const rules = [
    max_running > 0 && `${count(max_running)} at a time`,
    stop_after && `stops at ${plural(stop_after, "failure")}`,
    tolerate > 0 && `tolerates ${count(tolerate)} failed or canceled`,
  ];
  const state = stopping ? "Members that run finish their attempt, and the others are canceled."
    : isHeld(request) ? "No more members start. Those that have a slot go on."
    : !sealed && !request.outcome && "More members may join, so it can't succeed yet.";
  return h("div", { class: "standing" },
    stopping ? badge("failed", "stopping") : isHeld(request) ? badge("waiting", "held") : badge(request.status, request.status),
    h("span", { class: "chip" }, sealed ? "Sealed" : "Not sealed"),
    h("span", {}, state),
    h("span", { class: "muted rules" }, rules.filter(Boolean).join(" · ")));
}

async function askForLimit(current) {
  const dialog = document.getElementById("limit"), input = dialog.querySelector("input");
  input.value = current || "";
  return (await ask(dialog)) ? input.valueAsNumber : null;
}

export class GroupView {
  #cells = new Cells();
  #failures = { counted: 0, items: [] };
  #request; #members; #earlier;
  #due = 0;

  constructor(signal, request) {
    this.#request = request;
    this.#members = new Members(signal, request.uuid);
  }

  // The service keeps only the 0 of a hold, so the browser keeps what to go back to.
  get #slot() {
    return `held:${this.#request.uuid}`;
  }

  async #setLimit(limit) {
    if (limit === null) return;
    const before = this.#request.group.max_running;
    await ensure("PUT", pathOf(this.#request.uuid), { group: { max_running: limit } });
    if (limit) localStorage.removeItem(this.#slot);
    else if (before) localStorage.setItem(this.#slot, before);
    notify(limit ? `It now runs ${count(limit)} at a time.` : "Held it. Members that have a slot go on.");
  }

  async #resume() {
    await this.#setLimit(this.#earlier ?? (Number(localStorage.getItem(this.#slot)) || (await askForLimit())));
  }

  controls(request) {
    this.#request = request;
    const { max_running, stopping } = request.group, held = isHeld(request);
    if (max_running) this.#earlier = max_running;
    return max_running !== null && !stopping && !request.outcome && [
      control({ class: held && "primary", "data-key": "hold", value: held ? "resume" : "hold" }, held ? "Resume" : "Hold",
        button => (button.value === "hold" ? this.#setLimit(0) : this.#resume())),
      control({ "data-key": "limit" }, "Change speed", async () => this.#setLimit(await askForLimit(this.#request.group.max_running))),
    ];
  }

  sections(request) {
    const { members } = request.group, listOf = view => link("failures", { show: view, group: request.uuid });
    const ahead = this.#members.ahead.toSorted((one, other) => ORDER.indexOf(one.status) - ORDER.indexOf(other.status)).slice(0, ROWS);
    return [
      h("div", { class: "card stack", "data-key": "standing" }, standing(request), groupBar(request)),
      h("div", { class: "tiles counts", "data-key": "counts" },
        tile("Succeeded", count(members.succeeded), "succeeded"), tile("Failed", count(members.failed), "failed", listOf()),
        tile("Canceled", count(members.canceled), "canceled", listOf("canceled")), tile("In flight", count(members.in_flight))),
      members.total > 0 && this.#cells.element,
      this.#failures.items.length > 0 &&
        card("Failed members", requestTable(this.#failures.items), h("a", { href: listOf() }, `Open ${plural(members.failed, "failure")}`)),
      ahead.length > 0 && card("Members in flight", requestTable(ahead), h("span", { class: "muted" }, `${ahead.length} of ${count(members.in_flight)}`)),
    ];
  }

  paint() {
    this.#cells.draw(this.#members, this.#request.group.members.total);
  }

  // It may be called often, and reads only when it has rested and is in view. Gives whether it read.
  async refresh() {
    const began = performance.now(), counts = this.#request.group.members;
    if (began < this.#due || document.hidden) return false;
    let painted = began;
    try {
      await this.#members.catchUp(counts, () => performance.now() - painted > 500 && this.paint((painted = performance.now())));
      if (counts.failed !== this.#failures.counted && this.#failures.items.length < ROWS) {
        this.#failures = { counted: counts.failed, items: await this.#members.whole({ outcome: "failed", limit: ROWS }) };
      }
    } catch (error) {
      if (!(error instanceof Refusal)) throw error; // It has just been deleted, and the stream will say so.
    }
    const took = this.#due ? performance.now() - began : 0; // The first round reads all, so it says little of the service.
    this.#due = performance.now() + Math.min(10 * REST, Math.max(REST, REST_FOR_WORK * took));
    return true;
  }
}
