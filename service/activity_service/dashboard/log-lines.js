// The lines of a log, as text that can't pass for anything else.

import { h } from "./dom.js";
import { plural } from "./format.js";

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const COLOURS_AND_LINE_END = /\x1b\[[\d;]*m|\r(?=\n)|\r?\n?$/g;
const CONTROLS = /(?![\t\n])[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

const spelled = character => `\\u{${character.codePointAt(0).toString(16)}}`;

// A code that would hide or reorder text is spelled out.
const plain = text => text.replace(COLOURS_AND_LINE_END, "").replace(CONTROLS, spelled);

const divider = (key, text) => h("div", { class: "divider", "data-key": key }, text);

export const logLines = lines => lines.map(({ number, time, attempt, stream, text }, at) => {
  const before = lines[at - 1], missing = before ? number - before.number - 1 : 0;
  return [
    missing > 0 && divider(`gap ${number}`, `${plural(missing, "line")} dropped here`),
    attempt > 0 && attempt !== before?.attempt && divider(`attempt ${number}`, `Attempt ${attempt}`),
    h("div", { class: stream === "stderr" ? "entry stderr" : "entry", "data-key": number },
      h("span", { class: "number" }, number),
      h("time", { title: time }, CLOCK.format(new Date(time))),
      h("span", { class: "text" }, plain(text))),
  ];
});
