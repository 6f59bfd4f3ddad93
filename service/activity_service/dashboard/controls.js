// Buttons that call the service. Each waits for its call, and shows that it does.

import { h, notify } from "./dom.js";

// The button is not `disabled` while it waits, since that would take the keyboard's focus away.
export function control(attributes, text, action) {
  async function onclick({ currentTarget: button }) {
    if (button.ariaBusy) return;
    button.ariaBusy = button.ariaDisabled = "true";
    try {
      await action(button);
    } catch (error) {
      if (error.name !== "AbortError") notify(error.message);
    } finally {
      button.ariaBusy = button.ariaDisabled = null;
    }
  }
  return h("button", { ...attributes, onclick }, text);
}

// An action that tells what `act` returns, and lasts until the page shows its effect.
export const thenRefresh = (act, refresh) => async button => {
  notify(await act(button));
  await refresh();
};

// It says the second of `verbs` while the thing is on. A button outlives a redraw, so the click reads which it says.
export function toggle(name, verbs, isOn, set, refresh) {
  const verb = verbs[Number(isOn)];
  const attributes = { "data-key": "toggle", "aria-label": `${verb}: ${name}`, value: verb };
  return control(attributes, verb, thenRefresh(button => set(name, button.value === verbs[0]), refresh));
}

export const moreButton = action => control({ class: "more", "data-key": "more" }, "Show more", action);

// A quick call is over before the second click of a double click, which may also land on a dialog that the first opened.
addEventListener("click", event => {
  if (event.detail < 2 || !event.target.closest(":is(main, dialog) button")) return;
  event.preventDefault();
  event.stopPropagation();
}, { capture: true });
