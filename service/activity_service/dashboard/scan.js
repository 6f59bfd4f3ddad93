// A look through every request of a period, newest first, which can be stopped and taken up again.

import { read } from "./api.js";

const PAGE = 100;

export class Scan {
  items = [];
  more = true;
  searchedTo = null;
  #running = null;
  #asked;
  #keep;

  constructor(query, keep) {
    this.#asked = new URLSearchParams([...query, ["scan", true], ["limit", PAGE]]);
    this.#keep = keep;
  }

  get isRunning() {
    return this.#running !== null;
  }

  // It goes on until it has a page more, and calls `draw` at each step.
  async run(signal, draw) {
    const own = (this.#running = new AbortController()), enough = this.items.length + PAGE;
    try {
      while (this.more && this.items.length < enough) {
        draw();
        const page = await read(AbortSignal.any([signal, own.signal]), "search", this.#asked);
        this.items.push(...page.items.filter(this.#keep));
        [this.more, this.searchedTo] = [page.next_cursor !== null, page.searched_to];
        this.#asked.set("cursor", page.next_cursor);
      }
    } catch (error) {
      if (!own.signal.aborted) throw error;
    } finally {
      if (this.#running === own) this.#running = null;
      draw();
    }
  }

  stop() {
    this.#running.abort();
    this.#running = null;
  }
}
