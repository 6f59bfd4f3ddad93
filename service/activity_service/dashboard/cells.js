// A group's members as cells. They are painted, since 100,000 elements would be slow, and one link follows the chosen cell.

import { pathOf } from "./actions.js";
import { peek } from "./api.js";
import { h, show } from "./dom.js";
import { count, link } from "./format.js";
import { aboutOf, badge, errorLine, errorOf, titleOf, waitLine } from "./requests.js";

const MARKS = new Map([["succeeded", "✓"], ["failed", "✕"], ["canceled", "–"], ["running", "•"], ["in-flight", ""]]);
const HEIGHT = 380, WIDEST = 28, NARROWEST = 2, MARKED = 12;
const REACH = 4; // A failure among tiny cells is drawn this far around its own.
const SETTLE = 120;

const inWords = status => status.replace("-", " ");

export class Cells {
  #canvas = h("canvas", { "aria-hidden": "true" });
  #ring = h("span", { class: "ring", hidden: true });
  #link = h("a", { href: "#", draggable: "false", "aria-label": "Open the chosen member", "aria-describedby": "cell-keys" }, this.#canvas);
  #tip = h("div", { class: "card tip", role: "status" });
  #legend = h("div", { class: "legend marks" }, [...MARKS].map(([status, mark]) => h("span", { class: status, "data-mark": mark }, inWords(status))));
  #members = [];
  #ahead = new Map();
  #running = new Set();
  #known = null;
  #at = null;
  #pitch; #side; #columns; #painted; #timer;

  element = h("section", { class: "card", "data-key": "cells" },
    h("div", { class: "heading" }, h("h2", {}, "Members"), this.#legend),
    h("div", { class: "cells", role: "application", "aria-label": "Members" }, this.#link, this.#ring, this.#tip),
    h("p", { class: "note", id: "cell-keys" }, "Oldest first. The arrow keys move, F goes to the next failure, and Enter opens the member."));

  constructor() {
    const on = (type, listener) => this.#link.addEventListener(type, listener);
    for (const type of ["pointermove", "pointerdown"]) on(type, event => this.#choose(this.#cellAt(event)));
    // A finger leaves before its click, which needs the cell.
    on("pointerleave", event => event.pointerType === "touch" || this.#link.matches(":focus-visible") || this.#choose(null));
    on("blur", () => this.#choose(null));
    on("focus", () => this.#link.matches(":focus-visible") && this.#choose(this.#at ?? 0));
    on("click", event => this.#at === null && event.preventDefault());
    on("keydown", event => this.#onKey(event));
  }

  draw({ all, ahead, running }, total) {
    const width = this.#link.clientWidth, room = Math.max(total, all.length);
    const colours = new Map([...this.#legend.children].map(each => [each.className, getComputedStyle(each, "::before").backgroundColor]));
    this.#ahead = new Map(ahead.map(member => [member.uuid, member]));
    this.#running = running;
    const look = [width, room, devicePixelRatio, ...colours.values(), ...this.#running].join();
    if (!width || (all === this.#members && look === this.#painted)) return;
    [this.#members, this.#painted] = [all, look];
    const pitch = Math.max(NARROWEST, Math.min(WIDEST, Math.round(Math.sqrt(width * HEIGHT / room))));
    this.#columns = Math.floor(width / pitch);
    this.#pitch = pitch < MARKED ? pitch : width / this.#columns;
    this.#side = this.#pitch - (pitch < 4 ? 0 : Math.ceil(pitch / 8));
    this.#paint(width, Math.ceil(Math.ceil(room / this.#columns) * this.#pitch), colours);
    if (this.#at !== null) this.#describe();
  }

  #statusOf({ uuid, outcome }) {
    return outcome ?? (this.#running.has(uuid) ? "running" : "in-flight");
  }

  #cornerOf(at) {
    return [(at % this.#columns) * this.#pitch, Math.floor(at / this.#columns) * this.#pitch];
  }

  #paint(width, height, colours) {
    const pen = this.#canvas.getContext("2d"), scale = Math.min(2, devicePixelRatio), side = this.#side;
    const paper = getComputedStyle(this.element).backgroundColor;
    Object.assign(this.#canvas, { width: width * scale, height: height * scale });
    this.#canvas.style.height = `${height}px`;
    pen.scale(scale, scale);
    Object.assign(pen, { font: `700 ${side * 0.6}px system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" });
    const places = Map.groupBy(this.#members.keys(), at => this.#statusOf(this.#members[at]));
    // Failures come last, because they may cover their neighbours. If there are very many, they would cover all.
    for (const status of ["in-flight", "succeeded", "canceled", "running", "failed"]) {
      const corners = (places.get(status) ?? []).map(at => this.#cornerOf(at));
      const each = (colour, draw) => {
        pen.fillStyle = colour;
        for (const [x, y] of corners) draw(x, y);
      };
      const rounded = (size, radius) => (x, y) => {
        pen.beginPath();
        pen.roundRect(x + (side - size) / 2, y + (side - size) / 2, size, size, radius);
        pen.fill();
      };
      if (this.#pitch >= MARKED) {
        each(colours.get(status), rounded(side, side / 5));
        each(paper, (x, y) => pen.fillText(MARKS.get(status), x + side / 2, y + side * 0.54));
      } else if (status === "failed" && side < 2 * REACH && corners.length * (4 * REACH) ** 2 < width * height) {
        each(paper, rounded(2 * REACH + 2, REACH + 1));
        each(colours.get(status), rounded(2 * REACH, REACH));
      } else each(colours.get(status), (x, y) => pen.fillRect(x, y, side, side));
    }
  }

  // Nobody can point at one tiny cell, so a failure within reach is taken to be meant.
  #cellAt({ offsetX, offsetY }) {
    const at = (x, y) => (x >= 0 && x < this.#columns * this.#pitch ? Math.floor(y / this.#pitch) * this.#columns + Math.floor(x / this.#pitch) : -1);
    const steps = this.#pitch < 2 * REACH ? [0, -2, 2, -REACH, REACH] : [0];
    const near = steps.flatMap(down => steps.map(right => at(offsetX + right, offsetY + down)));
    return near.find(each => this.#members[each]?.outcome === "failed") ?? near[0];
  }

  #onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const at = this.#at ?? 0, failure = after => this.#members.findIndex(({ outcome }, place) => place > after && outcome === "failed");
    const moves = { ArrowLeft: at - 1, ArrowRight: at + 1, ArrowUp: at - this.#columns, ArrowDown: at + this.#columns, Home: 0, End: this.#members.length - 1 };
    const to = event.key.toLowerCase() === "f" ? [failure(at), failure(-1)].find(place => place >= 0) : moves[event.key];
    if (event.key === "Escape") this.#choose(null);
    if (to === undefined) return;
    event.preventDefault();
    if (this.#members[to]) this.#choose(to);
    this.#ring.scrollIntoView({ block: "nearest" });
  }

  #choose(at) {
    if (at === this.#at) return;
    this.#at = at;
    this.#describe();
  }

  #describe() {
    clearTimeout(this.#timer);
    const member = this.#members[this.#at];
    this.#ring.hidden = !member;
    if (!member) return show(this.#tip, (this.#at = null));
    const isKnown = this.#known?.uuid === member.uuid && this.#known.outcome === member.outcome;
    const whole = (!member.outcome && this.#ahead.get(member.uuid)) || (isKnown && this.#known.whole);
    if (!whole && !isKnown) this.#timer = setTimeout(() => this.#learn(member), SETTLE);
    const status = whole?.status ?? this.#statusOf(member), error = whole && errorOf(whole);
    this.#link.href = link(`requests/${member.uuid}`);
    show(this.#tip,
      h("div", { class: "heading" }, badge(status, inWords(status)), h("span", { class: "muted" }, `${count(this.#at + 1)} of ${count(this.#members.length)}`)),
      h("b", { class: "line" }, whole ? titleOf(whole) : member.uuid),
      whole && [aboutOf(whole), error ? h("div", { class: "clamp" }, errorLine(error)) : waitLine(whole)]);
    const [x, y] = this.#cornerOf(this.#at), spare = this.#link.clientWidth - this.#tip.offsetWidth;
    Object.assign(this.#ring.style, { left: `${x}px`, top: `${y}px`, width: `${this.#side}px`, height: `${this.#side}px` });
    const fitsBelow = this.#ring.getBoundingClientRect().bottom + this.#tip.offsetHeight + 16 < innerHeight;
    const top = fitsBelow ? y + this.#pitch + 8 : y - this.#tip.offsetHeight - 8;
    Object.assign(this.#tip.style, { left: `${Math.max(0, Math.min(x, spare))}px`, top: `${top}px` });
  }

  async #learn(member) {
    const whole = await peek(pathOf(member.uuid));
    if (this.#members[this.#at]?.uuid !== member.uuid) return;
    this.#known = { ...member, whole };
    this.#describe();
  }
}
