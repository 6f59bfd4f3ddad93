// Which waiting jobs are in a paused queue. A pause changes no request, so pages ask again.

import { read, segment } from "./api.js";

// The service counts a queue's jobs for each answer, so one is kept for a while.
const KEPT = 5000;

const waitsInQueue = request => request.queue !== null && !request.outcome && request.status !== "running";

export class Pauses {
  #known = new Map();
  #signal;

  constructor(signal) {
    this.#signal = signal;
  }

  async read(requests) {
    for (const name of new Set(requests.filter(waitsInQueue).map(request => request.queue))) {
      if (performance.now() < this.#known.get(name)?.until) continue;
      const { paused } = await read(this.#signal, `queues/${segment(name)}`);
      this.#known.set(name, { paused, until: performance.now() + KEPT });
    }
  }

  holds(request) {
    return waitsInQueue(request) && this.#known.get(request.queue)?.paused === true;
  }

  mark(requests) {
    return requests.map(request => (this.holds(request) ? { ...request, paused: true } : request));
  }
}
