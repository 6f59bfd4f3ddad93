// A user's or a site's feed, live.

import { follow, list } from "./api.js";
import { moreButton } from "./controls.js";
import { card, choice, empty, field, h, heading, show } from "./dom.js";
import { link, moment } from "./format.js";
import { chip } from "./requests.js";

const ROWS = 50;
const TONES = new Set(["succeeded", "failed", "canceled"]);

function entryItem(entry) {
  const verb = entry.type.split(".").pop();
  const details = [entry.user, entry.site, entry.app, moment(entry.posted)].filter(Boolean).join(" · ");
  return h("li", { class: TONES.has(verb) ? verb : "running", "data-key": entry.post }, entry.summary, h("span", { class: "muted" }, details));
}

// Feeds can't be listed, so the latest requests suggest some.
async function suggestions(signal) {
  const origins = (await list(signal, "requests", 50)).items.map(request => request.activity ?? {});
  return ["site", "user"].flatMap(kind =>
    [...new Set(origins.map(origin => origin[kind]).filter(Boolean))].sort().map(id => chip(kind, id, link("feeds", { [kind]: id }))));
}

export async function feedsPage(main, signal, parameters) {
  const kind = parameters.has("user") ? "user" : "site";
  const id = parameters.get(kind);
  const kinds = choice({}, [["site", "A site"], ["user", "A user"]], kind);
  const input = h("input", { value: id, required: true });
  const body = h("div", {}, empty("Loading…"));
  let entries, shown = ROWS;

  function onsubmit(event) {
    event.preventDefault();
    location.hash = link("feeds", { [kinds.value]: input.value });
  }

  function draw() {
    const newest = [...entries.values()].sort((one, other) => (one.post < other.post ? 1 : -1));
    show(body,
      newest.length ? h("ol", { class: "timeline feed" }, newest.slice(0, shown).map(entryItem)) : empty("Nothing yet."),
      newest.length > shown && moreButton(() => draw((shown += ROWS))));
  }

  const form = h("form", { class: "card form", onsubmit }, field("Feed of", kinds), field("Id", input), h("button", { class: "primary" }, "Open"));
  main.append(heading("Feeds"), form, id ? card(`${kind === "user" ? "User" : "Site"} ${id}`, body) : body);
  if (id) return follow(signal, `feed:${kind}:${id}`, "post", items => draw((entries = items)));
  const chips = await suggestions(signal);
  show(body, chips.length > 0 && card("Recently active", h("div", { class: "chips" }, chips)));
}
