// Builds elements. Text only ever becomes text nodes, so nothing that a user wrote can be markup.

const SVG = new Map([["svg", "svg"], ["g", "g"], ["rect", "rect"], ["title", "title"], ["svg-a", "a"]]);
// A redraw doesn't know whether the reader has opened a <details>, or whether a button waits for its call.
const KEPT = new Set(["open", "aria-busy", "aria-disabled"]);
// On a phone, these cells explain themselves. Any other is labelled with its column's heading.
const UNLABELLED = /^(tick|what|status|time|who|deed|subject|action.*)$/;

export function h(tag, attributes = {}, ...children) {
  const element = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", SVG.get(tag)) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = children => children.flat(Infinity).filter(child => child || child === 0);

// Shows new children by changing what is there, so that the focus, a selection and a click in progress all survive.
// An element with a data-key stays with that key. One that has a listener must have a key.
export function show(parent, ...children) {
  const wanted = present(children).map(child => (child instanceof Node ? child : new Text(child)));
  const keyOf = node => node.dataset?.key;
  const keys = new Set(wanted.map(keyOf));
  for (const node of [...parent.childNodes]) if (keyOf(node) && !keys.has(keyOf(node))) node.remove();
  const keyed = new Map([...parent.childNodes].filter(keyOf).map(node => [keyOf(node), node]));
  wanted.forEach((node, at) => {
    const here = parent.childNodes[at];
    const old = keyed.get(keyOf(node)) ?? (here?.nodeName === node.nodeName && !keyOf(node) && !keyOf(here) ? here : null);
    if (old) update(old, node);
    if (!old || old !== here) parent.insertBefore(old ?? node, here ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (old.isEqualNode(node)) return;
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  const names = element => element.getAttributeNames().filter(name => !KEPT.has(name));
  for (const name of names(old)) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const name of names(node)) if (old.getAttribute(name) !== node.getAttribute(name)) old.setAttribute(name, node.getAttribute(name));
  if (old.type === "checkbox") old.checked = node.checked;
  show(old, ...node.childNodes);
}

export const heading = (title, ...tools) => h("div", { class: "heading", "data-key": "heading" }, h("h1", {}, title), tools);

export const card = (title, body, ...tools) =>
  h("section", { class: "card", "data-key": title }, h("div", { class: "heading" }, h("h2", {}, title), tools), body);

export const empty = text => h("p", { class: "empty" }, text);

export const problem = (text, tone = "failed") => h("p", { class: `card problem ${tone}`, role: "alert" }, text);

export const tile = (label, value, tone = "", href = null) =>
  h(href ? "a" : "div", { class: `card tile ${tone}`, href }, label, h("b", {}, value));

// Each of `choices` is a label, an address, and whether it is the current one.
export const tabs = choices =>
  h("div", { class: "actions" }, choices.map(([label, href, current]) => h("a", { class: "button", href, "aria-current": current && "true" }, label)));

export const field = (label, control) => h("label", {}, label, control);

export const choice = (attributes, options, chosen) =>
  h("select", attributes, options.map(([value, label]) => h("option", { value, "data-key": value, selected: value === chosen }, label)));

export const row = (key, ...cells) => h("tr", { "data-key": key }, cells.map(cell => h("td", {}, cell)));

export const table = (kind, headings, rows) =>
  h("table", { class: kind },
    h("thead", {}, h("tr", {}, headings.map(text => h("th", { scope: "col" }, text)))),
    h("tbody", {}, rows));

// A table that becomes a list of cards on a phone. A column is {kind, heading, cell}, and `kind` is its class.
export function listing(columns, items, keyOf) {
  const cells = item => columns.map(({ kind, heading, cell }) => h("td", { class: kind, "data-label": !UNLABELLED.test(kind) && heading }, cell(item)));
  return h("table", { class: "listing" },
    h("thead", {}, h("tr", {}, columns.map(({ kind, heading }) => h("th", { class: kind, scope: "col" }, heading)))),
    h("tbody", {}, items.map(item => h("tr", { "data-key": keyOf(item) }, cells(item)))));
}

let noticeTimer;

export function notify(text) {
  const notice = document.getElementById("notice");
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), 6000);
}

export function confirm(title, text, no, yes) {
  const dialog = document.getElementById("confirm");
  dialog.querySelectorAll("h2, p, button").forEach((element, at) => (element.textContent = [title, text, no, yes][at]));
  return ask(dialog);
}

export function ask(dialog) {
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise(resolve => dialog.addEventListener("close", () => resolve(dialog.returnValue), { once: true }));
}
