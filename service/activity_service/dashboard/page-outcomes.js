// How requests ended, over an hour, a day, a month or a year.

import { every, read } from "./api.js";
import { OUTCOMES, chart, labelOf, legend } from "./chart.js";
import { card, h, heading, problem, row, show, table, tile } from "./dom.js";
import { count, link, moment, span } from "./format.js";

const HOUR = 3_600_000;
const RANGES = { Hour: ["minute", HOUR], Day: ["hour", 24 * HOUR], Month: ["day", 720 * HOUR], Year: ["day", 8760 * HOUR] };
const COUNTS = ["created", ...OUTCOMES];

const capital = word => word[0].toUpperCase() + word.slice(1);

export function outcomesPage(main, signal, parameters) {
  const range = Object.keys(RANGES).find(name => name === parameters.get("range")) ?? "Day";
  const [step, length] = RANGES[range];
  const queue = parameters.get("queue") ? { queue: parameters.get("queue") } : {};
  const choices = Object.keys(RANGES).map(name =>
    h("a", { class: "button", href: link("outcomes", { ...queue, range: name }), "aria-current": name === range && "true" }, name));
  const figures = h("div", { class: "stack tall" });
  const numbers = h("div");
  main.append(
    heading(queue.queue ? `Outcomes of ${queue.queue}` : "Outcomes", h("div", { class: "actions" }, choices)),
    figures,
    h("details", { class: "card" }, h("summary", {}, "As a table"), numbers));

  return every(signal, 5000, async () => {
    const report = await read(signal, "stats", { ...queue, step, from: new Date(Date.now() - length).toISOString() });
    show(figures,
      h("div", { class: "tiles" },
        COUNTS.map(name => tile(capital(name), count(report.totals[name]), name)),
        tile("Mean duration", span(report.totals.mean_duration))),
      report.gaps.map(gap => problem(`Counts are missing from ${moment(gap.from)} to ${moment(gap.to)}.`, "waiting")),
      card(`By ${step}`, chart(report), legend()));
    show(numbers, table("numbers", [capital(step), ...COUNTS.map(capital)], report.buckets.toReversed().map(bucket =>
      row(bucket.start, labelOf(report, bucket), ...COUNTS.map(name => count(bucket[name]))))));
  });
}
