// The API key, which is kept until the tab closes, and the dialog that asks for one.

import { ask } from "./dom.js";

let asking = null;

export const storedKey = () => sessionStorage.getItem("key");

export const storeKey = key => sessionStorage.setItem("key", key);

export function scopeOf(method, path) {
  if (path.startsWith("webhooks") || (method === "PUT" && !path.startsWith("requests/"))) return "admin";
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
