// What every view uses: calling the agent, and redrawing without taking the keyboard's focus away.
import { make } from "./text.js";

export class Gone extends Error {}

export async function call(operation, terms = {}) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(terms) };
  if (operation === "state") request.signal = AbortSignal.timeout(15000);
  const response = await fetch(operation, request).catch(() => { throw new Gone("sidehop is not running on this device"); });
  if (response.ok) return response.json();
  throw new (response.status === 403 ? Gone : Error)(await response.text(), { cause: response.status });
}

export const byId = (id) => document.getElementById(id);
export const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
export const baseName = (item) => item.replace(/\/$/, "").split("/").pop();
export const folderOf = (item) => item.replace(/[^/]*\/?$/, "");
export const meetsNobody = (state) => ["paused", "low battery"].includes(state.holding_back);
export const folderLink = (folder) => `#home/${encodeURIComponent(folder)}`;

// A name may hold marks that reverse the text after them, so that "gnp.exe" would read as "exe.png".
export const readable = (name) => name.replace(/[\u202a-\u202e\u2066-\u2069]/g, "\ufffd");
export const named = (name) => make("bdi", {}, readable(name));

// One of the agent's messages, as a sentence.
export function sentence(text) {
  const whole = text.replace(/^(?!sidehop)[a-z](?=[a-z']*[ ,])/, (first) => first.toUpperCase()).replace(/[^.?]$/, "$&.");
  return readable(whole).split(/`([^`]*)`/).map((part, at) => (at % 2 ? make("code", {}, part) : part));
}

export function when(seconds) {
  const moment = new Date(1000 * seconds);
  const days = Math.round((new Date(moment).setHours(12, 0, 0) - new Date().setHours(12, 0, 0)) / 864e5);
  const day = ["today", "tomorrow"][days] ?? moment.toLocaleDateString([], { weekday: "short", month: "short", day: "numeric" });
  return `${day}, ${moment.toLocaleTimeString([], { timeStyle: "short" })}`;
}

let toastTimer;
export function toast(text) {
  byId("toast").replaceChildren(make("p", {}, sentence(text)));
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => byId("toast").replaceChildren(), 3000 + 60 * text.length);
}

// An error goes to the nearest place for one, and the page then looks at the agent again.
export async function attempt(work, origin) {
  const place = origin.closest("dialog, form")?.querySelector("[role=alert]");
  place?.replaceChildren();
  origin.ariaBusy = "true";
  try {
    await work();
  } catch (error) {
    byId("toast").replaceChildren(); // It may still tell of an earlier success.
    if (place?.checkVisibility()) place.replaceChildren(...sentence(error.message));
    else toast(error.message);
  }
  origin.ariaBusy = null;
  dispatchEvent(new Event("acted"));
}

export function button(text, work, attributes = {}) {
  const element = make("button", { type: "button", ...attributes }, text);
  element.onclick = ({ currentTarget }) => {
    if (!currentTarget.ariaBusy && currentTarget.ariaDisabled !== "true") attempt(work, currentTarget);
  };
  return element;
}

// Only what a browser can show has an address. Anything else might be a program.
export function opener(name, url, terms) {
  const label = (verb) => ({ "aria-label": `${verb}: ${readable(name)}` });
  if (url) return make("a", { class: "button", href: url, target: "_blank", rel: "noopener noreferrer", ...label("Open") }, "Open");
  return button("Show in folder", () => call("reveal", terms), label("Show in folder"));
}

// Make an element's children like these. Those of the same tag and `data-key` are kept, with their focus.
export function draw(parent, ...children) {
  const hadFocus = parent.contains(document.activeElement);
  patch(parent, make("div", {}, children.flat().filter(Boolean)));
  if (hadFocus && !parent.contains(document.activeElement)) {
    parent.tabIndex = -1;
    parent.focus({ preventScroll: true });
  }
}

function patch(old, fresh) {
  const keyed = (parent) => {
    const seen = new Map();
    return new Map([...parent.childNodes].map((node) => {
      const kind = `${node.nodeName} ${node.dataset?.key}`;
      seen.set(kind, (seen.get(kind) ?? 0) + 1);
      return [`${kind} ${seen.get(kind)}`, node];
    }));
  };
  const [kept, wanted] = [keyed(old), keyed(fresh)];
  for (const [key, node] of kept) if (!wanted.has(key)) node.remove();
  [...wanted].forEach(([key, node], at) => {
    const shown = kept.get(key) ?? node;
    if (shown !== node) update(shown, node);
    if (old.childNodes[at] !== shown) old.insertBefore(shown, old.childNodes[at] ?? null);
  });
}

function update(shown, node) {
  if (node instanceof Text) {
    if (shown.data !== node.data) shown.data = node.data;
    return;
  }
  for (const name of new Set([...shown.getAttributeNames(), ...node.getAttributeNames()])) {
    const value = node.getAttribute(name);
    if (name === "open" || name === "aria-busy" || value === shown.getAttribute(name)) continue;
    if (name === "style") shown.style.cssText = node.style.cssText;
    else if (value === null) shown.removeAttribute(name);
    else shown.setAttribute(name, value);
  }
  shown.onclick = node.onclick;
  patch(shown, node);
}
