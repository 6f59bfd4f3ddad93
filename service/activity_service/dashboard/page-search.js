// Search by an index. The page's address holds the query as the API takes it, so it can be shared.

import { list } from "./api.js";
import { card, choice, empty, field, h, heading, moreButton, show } from "./dom.js";
import { count, link } from "./format.js";
import { requestTable } from "./requests.js";

const ROWS = 100;
const FLIGHT = [["", "Any"], ["true", "In flight"], ["false", "Complete"]];

const partsOf = index => index.split(",").filter(part => part !== "state");

export async function searchPage(main, signal, parameters) {
  const asked = [...parameters].filter(([name]) => name !== "in_flight");
  const indices = (await list(signal, "indices", 2000)).items.filter(index => index !== "state");
  const named = new Set(asked.map(([name]) => name));
  const serves = index => partsOf(index).slice(0, named.size).filter(part => named.has(part)).length === named.size;
  const index = choice({}, [["", "None"], ...indices.map(name => [name, name])], indices.find(serves) ?? "");
  const flight = choice({ name: "in_flight" }, FLIGHT, parameters.get("in_flight"));
  const inputs = h("div", { class: "form" });
  const results = h("div", { class: "stack" });

  function drawInputs(given) {
    const blank = partsOf(index.value).filter(part => part && !given.some(([name]) => name === part)).map(part => [part, ""]);
    inputs.replaceChildren(...[...given, ...blank].map(([name, value]) => field(name, h("input", { name, value }))));
  }

  function onsubmit(event) {
    event.preventDefault();
    const pairs = [...inputs.querySelectorAll("input"), flight].map(each => [each.name, each.value]);
    const target = link("search", pairs.filter(([, value]) => value));
    if (target === location.hash) dispatchEvent(new Event("hashchange"));
    else location.hash = target;
  }

  async function drawResults(most) {
    const { items, more, warnings } = await list(signal, "requests", most, parameters);
    show(results,
      card(`${count(items.length)}${more ? "+" : ""} found`, [
        items.length ? requestTable(items) : empty("No request matches."),
        more && moreButton(() => drawResults((shown += ROWS))),
        warnings.map(warning => h("p", { class: "note" }, warning)),
      ]));
  }

  let shown = ROWS;
  index.addEventListener("change", () => drawInputs([]));
  drawInputs(asked);
  const button = h("button", { class: "primary" }, "Search");
  main.append(heading("Search"), h("form", { class: "card form", onsubmit }, field("Index", index), inputs, field("State", flight), button), results);
  await drawResults(shown);
}
