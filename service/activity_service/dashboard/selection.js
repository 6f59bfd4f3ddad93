// Rows that are ticked, and one action on all of them, with a result for each.

import { KeyRefusal, NoAnswer } from "./api.js";
import { control } from "./controls.js";
import { h } from "./dom.js";
import { count } from "./format.js";

export class Selection {
  chosen = new Set();
  working = false;
  #ids = [];
  #results = null;
  #draw;

  constructor(draw) {
    this.#draw = draw;
  }

  // The column of checkboxes, as `listing` takes it. Only the rows of `eligible` have one.
  column(eligible, idOf, nameOf) {
    this.#ids = eligible.map(idOf);
    for (const id of this.chosen) if (!this.#ids.includes(id)) this.chosen.delete(id);
    return {
      kind: "tick",
      heading: eligible.length > 0 && this.#box("Select all", () => this.#ids),
      cell: item => eligible.includes(item) && this.#box(`Select ${nameOf(item)}`, () => [idOf(item)]),
    };
  }

  #box(label, ids) {
    const onchange = ({ target }) => {
      for (const id of ids()) this.chosen[target.checked ? "add" : "delete"](id);
      this.#draw();
    };
    const checked = ids().every(id => this.chosen.has(id));
    return h("input", { type: "checkbox", "aria-label": label, "data-key": "tick", checked, disabled: this.working, onchange });
  }

  button(verb, tone, action) {
    const disabled = this.working || !this.chosen.size;
    return control({ class: tone, "data-key": verb, disabled }, `${verb} ${this.chosen.size ? count(this.chosen.size) : "selected"}`, action);
  }

  // `act` takes an id, and throws if it is refused. `describe` names an id in the results. What was refused stays ticked.
  async apply(participle, act, describe) {
    const ids = this.#ids.filter(id => this.chosen.has(id));
    const results = (this.#results = { participle, total: ids.length, done: 0, unknown: 0, refused: [] });
    let obstacle; // Once the key or the service is missing, it is not asked for again for each row.
    this.working = true;
    for (const id of ids) {
      this.#draw();
      try {
        if (obstacle) throw obstacle;
        await act(id);
        this.chosen.delete(id);
        results.done++;
      } catch (error) {
        if (error instanceof KeyRefusal) obstacle = error;
        if (error instanceof NoAnswer) {
          obstacle = new Error("Not tried, because the call before had no answer.");
          results.unknown++;
        }
        results.refused.push({ name: describe(id), reason: error.message });
      }
    }
    this.working = false;
    this.#draw();
  }

  results() {
    if (!this.#results) return null;
    const { participle, total, done, unknown, refused } = this.#results;
    const tone = this.working ? "running" : refused.length ? "waiting" : "succeeded";
    return h("div", { class: `card banner results ${tone}`, role: "status", "data-key": "results" },
      h("b", {}, `${participle} ${count(done)} of ${count(total)}${unknown ? `, and perhaps ${unknown} more` : ""}${this.working ? "…" : "."}`),
      [...Map.groupBy(refused, each => each.reason)].map(([reason, group]) =>
        h("div", {}, h("p", {}, reason, " ", h("span", { class: "muted" }, `(${count(group.length)})`)), h("ul", {}, group.map(each => h("li", {}, each.name))))));
  }
}
