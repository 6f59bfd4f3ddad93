// Who is looking, and at which namespace: found out, shown in the header, and switched.

import { Refusal, peek, read } from "./api.js";
import { empty, h, notify, show } from "./dom.js";
import { moveTo, storeKey, storedKey } from "./keys.js";
import { addressOf, namespace } from "./namespace.js";
import { noteCaller } from "./sign-in.js";

const element = id => document.getElementById(id);
const filter = document.querySelector("#namespaces input");
let me = null, upgraded = true, upgradeTimer;

// False on an open service, and while an upgrade is unfinished.
export const hasTeams = () => Boolean(me?.name) && upgraded;

// The parameter that leaves out the members of groups. Release 1.1 would refuse it, and may answer until the upgrade is finished.
export const withoutMembers = () => (upgraded ? { ",members": false } : {});

export const isUpgraded = () => upgraded;

export const traceUrl = id => me.trace_url?.replaceAll("{trace_id}", id);

export const isOwnKey = name => me.name === `key:${name}`;

function draw() {
  document.querySelector("header").classList.toggle("teams", hasTeams());
  element("namespace").hidden = element("caller").hidden = !hasTeams();
  for (const tab of document.querySelectorAll("nav .admin")) tab.hidden = !(hasTeams() && me.scopes.includes("admin"));
  if (!hasTeams()) return;
  show(element("namespace"), h("span", { class: "line" }, namespace));
  element("namespace").ariaLabel = `Namespace: ${namespace}`;
  element("namespace").disabled = me.namespaces.every(name => name === namespace);
  element("caller").textContent = me.name.replace(/^user:/, "");
  element("caller").title = `${me.name}, with ${me.scopes.join(", ") || "no role here"}`;
}

async function checkUpgrade() {
  const upgrade = await peek("upgrade");
  upgraded = upgrade?.finished ?? upgraded;
  element("upgrade").hidden = upgraded;
  draw();
  clearTimeout(upgradeTimer);
  if (!upgrade?.finished && me.scopes.includes("read")) upgradeTimer = setTimeout(checkUpgrade, 5000);
}

async function adopt(caller) {
  me = caller;
  noteCaller(me.name, storedKey());
  await checkUpgrade();
}

// After a change of key, or of roles.
export async function recheck() {
  const caller = me && (await peek("me"));
  if (caller) await adopt(caller);
}

// It returns once the caller has a scope here. One who belongs elsewhere is taken there.
export async function identify(signal) {
  if (me?.scopes.length) return;
  try {
    await adopt(await read(signal, "me"));
  } catch (error) {
    if (error.problem?.code === "no_namespace") await moveTo("default", storedKey(), `There is no namespace ${namespace}`);
    throw error;
  }
  if (me.scopes.length) return;
  if (me.namespaces.includes(namespace)) throw new Refusal(`The namespace ${namespace} is disabled. Ask whoever runs the service.`);
  if (me.namespaces.length) await moveTo(me.namespaces[0], storedKey(), `You have no role in ${namespace}`);
  throw new Refusal(`You are signed in as ${me.name.replace(/^user:/, "")}, but have no role in any namespace. ` +
    "Ask your team's admin for a role with the scope read, for your group or your email. Then reload this page.");
}

// A root key works in each namespace that is listed, so it goes along.
function carryKey(other) {
  if (storedKey()) storeKey(storedKey(), other);
}

function drawChoices() {
  const text = filter.value.trim().toLowerCase();
  const names = me.namespaces.filter(name => name.includes(text)).sort((one, other) => other.startsWith(text) - one.startsWith(text));
  const choice = name => h("a", { href: addressOf(name), "aria-current": name === namespace && "true", onclick: () => carryKey(name) }, name);
  document.querySelector("#namespaces .choices").replaceChildren(...(names.length ? names.map(choice) : [empty("None matches.")]));
}

element("namespace").addEventListener("click", () => {
  filter.value = "";
  drawChoices();
  element("namespaces").showModal();
});
filter.addEventListener("input", drawChoices);
filter.addEventListener("keydown", event => event.key === "Enter" && document.querySelector("#namespaces .choices a")?.click());
addEventListener("keychange", recheck);
if (sessionStorage.getItem("moved")) notify(`${sessionStorage.getItem("moved")}, so this is ${namespace}.`);
sessionStorage.removeItem("moved");
