// The API keys, one for each namespace, which are kept until the tab closes, and the dialog that asks for one.

import { ask } from "./dom.js";
import { addressOf, namespace } from "./namespace.js";

let asking = null;

const slotOf = name => (name === "default" ? "key" : `key:${name}`);

export const storedKey = () => sessionStorage.getItem(slotOf(namespace));

export function storeKey(key, name = namespace) {
  sessionStorage.setItem(slotOf(name), key);
  if (name === namespace) dispatchEvent(new Event("keychange"));
}

// Leaves for another namespace, whose page tells the reason. It never settles, so that this page does no more.
export function moveTo(other, key, reason) {
  if (key && key === storedKey()) sessionStorage.removeItem(slotOf(namespace));
  if (key) storeKey(key, other);
  sessionStorage.setItem("moved", reason);
  location.replace(addressOf(other));
  return new Promise(() => {});
}

export function scopeOf(method, path) {
  if (/^(webhooks|keys|audit)/.test(path) || (method === "PUT" && !path.startsWith("requests/"))) return "admin";
  return method === "GET" ? "read" : "write";
}

// The key that was entered, or null if the dialog was closed. Calls that need one at the same time share the dialog.
export function askForKey(reason) {
  const dialog = document.getElementById("key");
  const input = dialog.querySelector("input");
  if (!asking) document.getElementById("key-reason").textContent = reason;
  document.getElementById("change-key").hidden = false;
  asking ??= ask(dialog).then(given => {
    const key = given ? input.value.trim() : null;
    input.value = "";
    asking = null;
    return key;
  });
  return asking;
}
