// A request's log: its latest lines, live, or an earlier page. However long the log is, only one page of it is drawn.

import { pathOf } from "./actions.js";
import { Refusal, poll, read, readText } from "./api.js";
import { isUpgraded } from "./caller.js";
import { now } from "./clock.js";
import { control } from "./controls.js";
import { h, show } from "./dom.js";
import { count, plural } from "./format.js";
import { logLines } from "./log-lines.js";

const PAGE = 500;
const PAGE_CHARACTERS = 200_000;
const LAST_LINES_DUE = 65_000; // The service takes lines until a minute after the end.
const REST = 2000;

function firstPage(lines) {
  let size = 0;
  return lines.slice(0, PAGE).filter(line => (size += line.text.length) <= PAGE_CHARACTERS);
}

const lastPage = lines => firstPage(lines.toReversed()).reverse();

export class LogView {
  // It keeps its elements through the page's redraws, and with them the place that the reader has scrolled to.
  element = h("section", { class: "card log-card", hidden: true });
  #heading = h("div", { class: "heading" });
  #lines = h("div");
  #pane = h("div", { class: "log", tabindex: 0, role: "region", "aria-label": "Log", onscroll: () => this.#onScroll() }, this.#lines);
  #tail = [];
  #held = null;
  #isPaging = false;
  #isBehind = true;
  #dropped = 0;
  #due = 0;
  #refusal;
  #signal;
  #uuid;

  constructor(signal, { uuid, created }) {
    [this.#signal, this.#uuid] = [signal, uuid];
    this.element.dataset.key = `log ${created}`; // A uuid may be used again.
    this.element.append(this.#heading, this.#pane);
  }

  get #path() {
    return `${pathOf(this.#uuid)}/log`;
  }

  get #shown() {
    return this.#held ?? this.#tail;
  }

  // A browser has six connections to a host, so a tab that nobody looks at holds none for its log.
  async refresh({ finished }) {
    if (!isUpgraded() || document.hidden || performance.now() < this.#due) return;
    try {
      const { ended } = await this.#readOn();
      if (ended) this.#due = now() > Date.parse(finished) + LAST_LINES_DUE ? Infinity : performance.now() + REST;
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      [this.#refusal, this.#due] = [error.problem.status !== 404 && error.message, Infinity];
    }
    this.#draw();
  }

  // When lines come faster than a page a call, it skips to the latest.
  async #readOn() {
    const skips = this.#isBehind, after = this.#tail.at(-1)?.number ?? 0;
    const page = await (skips ? read(this.#signal, this.#path, { tail: PAGE }) : poll(this.#signal, this.#path, { after, limit: PAGE }));
    this.#tail = lastPage(skips ? page.items : [...this.#tail, ...page.items]);
    this.#isBehind = !skips && page.items.length === PAGE;
    this.#dropped = page.dropped;
    return page;
  }

  async #after(after) {
    return (await read(this.#signal, this.#path, { after, limit: PAGE })).items;
  }

  // A reply ends at 1 MiB, so it may take several to come up to `number`.
  async #before(number) {
    const lines = [];
    for (let after = Math.max(0, number - 1 - PAGE); after < number - 1; ) {
      const items = await this.#after(after);
      lines.push(...items.filter(line => line.number < number));
      after = items.at(-1)?.number ?? number;
    }
    return lines;
  }

  async #earlier() {
    const { number } = this.#shown[0];
    let lines = await this.#before(number);
    // The dropped lines lie just before this page. They end after `number` if more were dropped since it was read.
    if (!lines.length) lines = await this.#before((await this.#after(number - 1))[0].number - this.#dropped);
    this.#turnTo(lastPage(lines));
  }

  async #later(after) {
    this.#turnTo(firstPage(await this.#after(after)));
    this.#pane.scrollTop = -this.#pane.scrollHeight;
  }

  #turnTo(lines) {
    [this.#held, this.#isPaging] = lines?.length ? [lines, true] : [null, false];
    this.#draw();
    this.#pane.scrollTop = 0;
  }

  // The pane is laid out from its end, where scrollTop is 0. The lines hold still for a reader who has scrolled up.
  #onScroll() {
    const held = this.#pane.scrollTop < -4 ? this.#shown : null;
    if (this.#isPaging || held === this.#held) return;
    this.#held = held;
    this.#draw();
  }

  async #download() {
    const href = URL.createObjectURL(new Blob([await readText(this.#signal, this.#path)], { type: "text/plain" }));
    h("a", { href, download: `${this.#uuid}.log` }).click();
    URL.revokeObjectURL(href);
  }

  #tools(first, last, total) {
    const tool = (name, isOfUse, action) => control({ "data-key": name, disabled: !isOfUse }, name, action);
    return h("div", { class: "actions" },
      (first > 1 || last < total) && [
        tool("First", first > 1, () => this.#later(0)),
        tool("Earlier", first > 1, () => this.#earlier()),
        tool("Later", last < total, () => this.#later(this.#shown.at(-1).number)),
        tool("Latest", this.#held, () => this.#turnTo(null)),
      ],
      tool("Download", true, () => this.#download()));
  }

  #draw() {
    const lines = this.#shown, first = lines[0]?.number, last = lines.at(-1)?.number, total = Math.max(last, this.#tail.at(-1)?.number);
    const extent = first > 1 || last < total ? `Lines ${count(first)} to ${count(last)} of ${count(total)}` : first && plural(total, "line");
    const notes = [extent, this.#dropped && `${plural(this.#dropped, "line")} dropped`, this.#refusal];
    this.element.hidden = !first && !this.#refusal;
    this.#pane.hidden = !first;
    show(this.#heading, h("h2", {}, "Log"), h("span", { class: "muted tally" }, notes.filter(Boolean).join(" · ")), first && this.#tools(first, last, total));
    show(this.#lines, logLines(lines));
  }
}
