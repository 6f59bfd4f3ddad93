// Numbers, times and links, as the pages show them.

const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];
const NUMBER = new Intl.NumberFormat();
const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export const count = number => (number == null ? "–" : NUMBER.format(number));

export const moment = time => MOMENT.format(new Date(time));

export function span(seconds) {
  if (seconds == null) return "–";
  const [unit, size] = UNITS.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${seconds < 1 ? Math.max(0, seconds).toFixed(1) : Math.round(seconds / size)} ${unit}`;
}

export const age = time => span(Math.max(1, (Date.now() - Date.parse(time)) / 1000));

export const link = (page, parameters = {}) => `#/${page}?${new URLSearchParams(parameters)}`.replace(/\?$/, "");
