// Shows the page that the address names. A page runs until its signal ends it.

import { Refusal, call } from "./api.js";
import { hasTeams, identify, recheck } from "./caller.js";
import { setClock } from "./clock.js";
import { h, notify, problem } from "./dom.js";
import { askForKey, storedKey } from "./keys.js";
import { namespace } from "./namespace.js";
import { auditPage } from "./page-audit.js";
import { failuresPage } from "./page-failures.js";
import { feedsPage } from "./page-feeds.js";
import { inFlightPage } from "./page-in-flight.js";
import { keysPage } from "./page-keys.js";
import { monitorsPage } from "./page-monitors.js";
import { outcomesPage } from "./page-outcomes.js";
import { queuesPage } from "./page-queues.js";
import { requestPage } from "./page-request.js";
import { searchPage } from "./page-search.js";
import { triggersPage } from "./page-triggers.js";
import { webhooksPage } from "./page-webhooks.js";

// A page's name in the address, its function, and its tab if it has one. Only an admin is offered an `admin` tab.
const PAGES = new Map([
  ["", { open: inFlightPage, tab: "In flight" }],
  ["failures", { open: failuresPage, tab: "Failures" }],
  ["search", { open: searchPage, tab: "Search" }],
  ["requests", { open: requestPage }],
  ["outcomes", { open: outcomesPage, tab: "Outcomes" }],
  ["queues", { open: queuesPage, tab: "Queues" }],
  ["triggers", { open: triggersPage, tab: "Triggers" }],
  ["monitors", { open: monitorsPage, tab: "Monitors" }],
  ["webhooks", { open: webhooksPage, tab: "Webhooks" }],
  ["feeds", { open: feedsPage, tab: "Feeds" }],
  ["keys", { open: keysPage, tab: "Keys", admin: true }],
  ["audit", { open: auditPage, tab: "Audit", admin: true }],
]);
const root = document.documentElement;
let leaving;

async function route(event) {
  leaving?.abort();
  const own = (leaving = new AbortController());
  const { signal } = own;
  const [, name, subject, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)\??(.*)$/s);
  let title = "Request";
  for (const tab of document.querySelectorAll("nav a")) {
    tab.ariaCurrent = tab.hash === `#/${name}` ? "page" : null;
    if (tab.ariaCurrent) title = tab.textContent;
  }
  document.title = [title, namespace !== "default" && namespace, "Activity Service"].filter(Boolean).join(" · ");

  // Each page has an element of its own, so that a late answer can't draw over its successor.
  const main = document.querySelector("main").cloneNode();
  document.querySelector("main").replaceWith(main);
  if (event) {
    for (const dialog of document.querySelectorAll("dialog:not(#key)")) dialog.close(); // It asks about the page that was left.
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  try {
    await identify(signal);
    if (signal.aborted) return;
    if (!PAGES.has(name) || (PAGES.get(name).admin && !hasTeams())) throw new Refusal("There is no such page.");
    await PAGES.get(name).open(main, signal, new URLSearchParams(query), subject);
  } catch (error) {
    if (signal.aborted) return;
    own.abort(); // The page's other loops would draw over the reason.
    for (const placeholder of main.querySelectorAll(".empty")) placeholder.remove();
    main.prepend(problem(error.message));
    if (!(error instanceof Refusal)) throw error;
    if (error.problem.status === 403) recheck();
  }
}

async function changeKey() {
  const key = await askForKey("Enter another.");
  if (key) await call("GET", "queues?limit=1", { key }).then(() => route(), error => notify(`The key was not changed. ${error.message}`));
}

for (const button of document.querySelectorAll("dialog .close")) button.addEventListener("click", () => button.closest("dialog").close());
for (const [name, { tab, admin }] of PAGES) {
  if (tab) document.querySelector("nav").append(h("a", { href: `#/${name}`, class: admin && "admin", hidden: admin }, tab));
}
document.getElementById("skip").addEventListener("click", () => document.querySelector("main").focus());
document.getElementById("change-key").hidden = storedKey() === null;
document.getElementById("change-key").addEventListener("click", changeKey);
document.getElementById("theme").addEventListener("click", () => {
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = dark ? "light" : "dark"));
});
root.dataset.theme = localStorage.getItem("theme") ?? "";
await setClock();
addEventListener("hashchange", route);
route();
