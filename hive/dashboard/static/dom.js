// Builds and updates elements. Strings only ever become text nodes, never markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value != null) set(node, name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

function set(node, name, value) {
  // The content security policy forbids the style attribute, but not the style object.
  if (name === "style") node.style.cssText = value;
  else node.setAttribute(name, value);
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Changes only what differs, so that focus, selection and scrolling outlive a refresh. */
export function update(parent, children) {
  const focused = document.activeElement?.id;
  match(parent, children.flat(Infinity).filter(Boolean));
  if (focused && document.activeElement?.id !== focused) {
    document.getElementById(focused)?.focus({ preventScroll: true });
  }
}

function match(parent, wanted) {
  const present = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = present[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.nodeType !== Node.TEXT_NODE) become(old, node);
    else if (node.data.startsWith(old.data)) old.appendData(node.data.slice(old.length));
    else old.data = node.data;
  });
  for (const extra of present.slice(wanted.length)) extra.remove();
}

function become(old, node) {
  if (old.nodeName === "DETAILS" && old.id === node.id) node.open = old.open;
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) set(old, name, value);
  }
  match(old, [...node.childNodes]);
}

export const card = (id, title, note, ...body) =>
  html("section", { id, class: "card", "aria-labelledby": `${id}-title` },
    html("div", { class: "heading" },
      html("h2", { id: `${id}-title` }, title), html("span", { class: "muted" }, note)),
    body);

export const figure = (label, value, note, kind) =>
  html("div", { class: "card figure" },
    html("dt", {}, label),
    html("dd", { class: kind }, html("b", {}, value), " ", html("span", { class: "muted" }, note)));

/** Each column is [title, class]. */
export const table = (label, columns, rows) =>
  html("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": label },
    html("table", {},
      html("thead", {}, html("tr", {}, columns.map(([title, kind]) =>
        html("th", { scope: "col", class: kind }, title)))),
      html("tbody", {}, rows.map((cells) => html("tr", {}, cells.map((cell, index) =>
        html("td", { class: columns[index][1] }, cell)))))));

/** Each part is [class, fraction]. The figures always stand beside it as text. */
export const meter = (...parts) =>
  html("span", { class: "meter", "aria-hidden": "true" }, parts.map(([kind, part]) =>
    html("i", { class: kind, style: `width:${part > 0 ? Math.min(100, 100 * part) : 0}%` })));

export const empty = (...words) => html("p", { class: "empty" }, words);
export const code = (text) => html("code", {}, text);
