// How requests ended, over an hour, a day, a month or a year.

import { every, read } from "./api.js";
import { OUTCOMES, chart, labelOf, legend } from "./chart.js";
import { card, empty, h, heading, problem, row, show, table, tabs, tile } from "./dom.js";
import { capital, count, link, moment, span } from "./format.js";
import { RANGES, boundsOf, listOf, periodOf } from "./periods.js";

const COUNTS = ["created", ...OUTCOMES];

export function outcomesPage(main, signal, parameters) {
  const range = RANGES.has(parameters.get("range")) ? parameters.get("range") : "Day";
  const { step } = RANGES.get(range);
  const queue = parameters.get("queue");
  const figures = h("div", { class: "stack tall" }, empty("Loading…"));
  const numbers = h("div");
  main.append(
    heading(queue ? `Outcomes of ${queue}` : "Outcomes",
      tabs([...RANGES.keys()].map(name => [name, link("outcomes", { queue, range: name }), name === range]))),
    figures,
    h("details", { class: "card" }, h("summary", {}, "As a table"), numbers));

  return every(signal, 5000, async () => {
    const report = await read(signal, "stats", { ...(queue && { queue }), step, ...boundsOf({ range }) });
    const cell = (bucket, name) => bucket[name] && h("a", { href: listOf(name, periodOf(report, bucket), queue) }, count(bucket[name]));
    show(figures,
      h("div", { class: "tiles" },
        COUNTS.map(name => tile(capital(name), count(report.totals[name]), name, listOf(name, { range }, queue))),
        tile("Mean duration", span(report.totals.mean_duration))),
      report.gaps.map(gap => problem(`Counts are missing from ${moment(gap.from)} to ${moment(gap.to)}.`, "waiting")),
      card(`By ${step}`, chart(report, queue), legend()));
    show(numbers, table("numbers", [capital(step), ...COUNTS.map(capital)], report.buckets.toReversed().map(bucket =>
      row(bucket.start, labelOf(report, bucket), ...COUNTS.map(name => cell(bucket, name))))));
  });
}
