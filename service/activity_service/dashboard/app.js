// Shows the page that the address names. A page runs until its signal ends it.

import { Refusal, askForKey, hasKey } from "./api.js";
import { problem } from "./dom.js";
import { feedsPage } from "./page-feeds.js";
import { inFlightPage } from "./page-in-flight.js";
import { outcomesPage } from "./page-outcomes.js";
import { queuesPage } from "./page-queues.js";
import { requestPage } from "./page-request.js";
import { searchPage } from "./page-search.js";
import { triggersPage } from "./page-triggers.js";

const PAGES = new Map([
  ["", inFlightPage],
  ["search", searchPage],
  ["requests", requestPage],
  ["outcomes", outcomesPage],
  ["queues", queuesPage],
  ["triggers", triggersPage],
  ["feeds", feedsPage],
]);
const root = document.documentElement;
let leaving;

async function route(event) {
  leaving?.abort();
  const { signal } = (leaving = new AbortController());
  const [, name, subject, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s);
  let title = "Request";
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#/${name}` ? "page" : null;
    if (tab.ariaCurrent) title = tab.textContent;
  }
  document.title = `${title} · Activity Service`;

  // Each page has an element of its own, so that a late answer can't draw over its successor.
  const main = document.querySelector("main").cloneNode();
  document.querySelector("main").replaceWith(main);
  if (event) main.focus({ preventScroll: true });
  try {
    if (!PAGES.has(name)) throw new Refusal("There is no such page.");
    await PAGES.get(name)(main, signal, new URLSearchParams(query), subject);
  } catch (error) {
    if (signal.aborted) return;
    for (const placeholder of main.querySelectorAll(".empty")) placeholder.remove();
    main.prepend(problem(error.message));
    if (!(error instanceof Refusal)) throw error;
  }
}

document.getElementById("skip").addEventListener("click", () => document.querySelector("main").focus());
document.getElementById("change-key").hidden = !hasKey();
document.getElementById("change-key").addEventListener("click", async () => (await askForKey("Enter another.")) && route());
document.getElementById("theme").addEventListener("click", () => {
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = dark ? "light" : "dark"));
});
root.dataset.theme = localStorage.getItem("theme") ?? "";
addEventListener("hashchange", route);
route();
