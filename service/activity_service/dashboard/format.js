// Numbers, times and links, as the pages show them.

import { now } from "./clock.js";

const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];
const NUMBER = new Intl.NumberFormat();
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export const count = number => (number == null ? "–" : NUMBER.format(number));

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const moment = time => MOMENT.format(new Date(time));

export function span(seconds) {
  if (seconds == null) return "–";
  const [unit, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${seconds < 1 ? Math.max(0, seconds).toFixed(1) : Math.round(seconds / size)} ${unit}`;
}

export const age = time => span(Math.max(1, (now() - Date.parse(time)) / 1000));

export const until = time => span(Math.max(1, (Date.parse(time) - now()) / 1000));

export const between = (start, end) => span((Date.parse(end) - Date.parse(start)) / 1000);

export const capital = word => word[0].toUpperCase() + word.slice(1);

export const newestBy = name => (one, other) => (one[name] < other[name]) - (one[name] > other[name]);

// `parameters` is a list of pairs, or an object whose blank values are left out.
export function link(page, parameters = {}) {
  const pairs = Array.isArray(parameters) ? parameters : Object.entries(parameters).filter(([, value]) => value);
  return `#/${page}?${new URLSearchParams(pairs)}`.replace(/\?$/, "");
}
