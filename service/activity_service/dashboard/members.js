// How each member of a group stands. No topic tells that, so the list is read in brief, and then only where it may have changed.

import { pathOf } from "./actions.js";
import { read } from "./api.js";

const PAGE = 1000;
const PAGES_A_ROUND = 4;
const MOST_WHOLE = 200;
const COUNTS = ["in_flight", "succeeded", "failed", "canceled"];

export class Members {
  all = []; // Each is {uuid, outcome}, oldest first.
  ahead = []; // The oldest in flight, as whole requests.
  running = new Set(); // Their uuids, as far as `ahead` tells.
  #pages = [];
  #reads = 0;
  #signal;
  #path;

  constructor(signal, uuid) {
    this.#signal = signal;
    this.#path = `${pathOf(uuid)}/members`;
  }

  // One round towards the group's `counts`. A long list is drawn as it comes, by `onPage`.
  async catchUp(counts, onPage) {
    const edition = COUNTS.map(name => counts[name]).join();
    if (this.all.length < counts.total) await this.#readToTheEnd(edition, onPage);
    if (COUNTS.map(name => this.#count(name)).join() !== edition) {
      for (const page of this.#suspects(edition, counts.total)) {
        if (this.#pages.includes(page)) await this.#read(this.#pages.indexOf(page), edition);
      }
    }
    const first = counts.in_flight && this.#pages.find(page => page.counts.in_flight);
    this.#lookAhead(first ? await this.whole({ in_flight: true, limit: MOST_WHOLE, ...first.from }) : []);
  }

  async whole(parameters) {
    return (await read(this.#signal, this.#path, parameters)).items;
  }

  // A member that has just ended leaves `ahead` before the brief list has its outcome. It counts as running until then.
  #lookAhead(ahead) {
    const running = new Set(this.all.filter(({ uuid, outcome }) => !outcome && this.running.has(uuid)).map(({ uuid }) => uuid));
    for (const { uuid, status } of ahead) running[status === "running" ? "add" : "delete"](uuid);
    Object.assign(this, { ahead, running });
  }

  #count(name) {
    return this.#pages.reduce((sum, page) => sum + page.counts[name], 0);
  }

  // Work mostly goes from the front, and goes on where it was. The page that has waited longest is read too, so each gets its turn.
  #suspects(edition, total) {
    const unread = this.#pages.filter(page => page.edition !== edition), open = unread.filter(page => page.counts.in_flight);
    const byAge = (this.all.length < total ? unread : open).toSorted((one, other) => one.readAt - other.readAt);
    const likely = [...byAge.filter(page => page.moved), ...open.slice(0, 2)];
    return [...new Set([...byAge.slice(0, 1), ...likely, ...byAge])].slice(0, PAGES_A_ROUND);
  }

  async #readToTheEnd(edition, onPage) {
    for (let at = Math.max(0, this.#pages.length - 1); await this.#read(at, edition); at++) onPage();
  }

  // Whether a page follows.
  async #read(at, edition) {
    const from = at ? { cursor: this.#pages[at - 1].next } : {}, old = this.#pages[at];
    const { items, next_cursor: next } = await read(this.#signal, this.#path, { brief: true, limit: PAGE, ...from });
    const counts = Object.fromEntries(COUNTS.map(name => [name, items.filter(({ outcome }) => (outcome ?? "in_flight") === name).length]));
    const moved = old && old.counts.in_flight !== counts.in_flight;
    // A member that was counted late has pushed the others along, so the later pages no longer begin where they did.
    if (old?.next !== next) this.#pages.length = at;
    this.#pages[at] = { from, items, next, counts, moved, edition, readAt: this.#reads++ };
    this.all = [].concat(...this.#pages.map(page => page.items));
    return next !== null;
  }
}
