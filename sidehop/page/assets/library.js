// Browsing and searching. The agent does both, and sends one screen of rows.
import { askToGet, askToSubscribe } from "./asking.js";
import { baseName, button, byId, call, count, draw, folderLink, folderOf, meetsNobody, named, opener, readable } from "./parts.js";
import { duration, make, note, size } from "./text.js";

const HERE = { yes: "Here", partly: "Partly here", older: "Older version here", stored: "Here, ready to save" };
const NEARBY = { yes: "Nearby", partly: "Partly nearby", maybe: "May be nearby" };
const view = { folder: "", search: "", start: 0 };
let state, screen, version, typing, latest = 0;

byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => look({ search: byId("search").value.trim(), start: 0 }), 120);
};

export async function enterFolder(folder) {
  if (folder === view.folder && !view.search) return;
  byId("search").value = "";
  await look({ folder, search: "", start: 0 });
  byId("library-title").focus();
}

export function followLibrary(next) {
  state = next;
  if (version !== state.rows_version) return look({});
  show();
}

export const refreshLibrary = () => { version = null; };

async function look(changes) {
  Object.assign(view, changes);
  const [serial, asked, then] = [++latest, { ...view }, state?.rows_version];
  const found = await call("rows", asked).catch((error) => error.cause === 400 && { rows: [], start: 0, total: 0 });
  if (serial !== latest) return;
  version = found ? then : null;
  if (found) screen = { ...asked, ...found };
  show();
}

function show() {
  if (!screen || !state) return;
  const { rows, search, total } = screen;
  draw(
    byId("rows"),
    make("div", { class: "top" }, search ? make("p", { role: "status" }, `${total.toLocaleString()} found`) : [path(), subscribe()]),
    rows.length ? make("ul", {}, rows.map(row)) : empty(),
    total > rows.length && pager(),
    state.is_online && state.is_behind && state.is_listed && note(`Updating this list${age()}.`),
  );
}

const age = () => (state.catalogue_age_s === null ? "" : `, which is ${duration(state.catalogue_age_s)} old`);

function path() {
  const parts = screen.folder.split("/").slice(0, -1);
  const steps = [["All files", ""], ...parts.map((part, at) => [named(part), `${parts.slice(0, at + 1).join("/")}/`])];
  const step = ([text, folder], at) => (at === parts.length ? [text] : [make("a", { href: folderLink(folder) }, text), " / "]);
  return make("nav", { "aria-label": "Folder" }, steps.flatMap(step));
}

function subscribe() {
  const { folder, rows } = screen;
  if (state.subscriptions.some((one) => folder.startsWith(one.prefix))) return make("span", { class: "mark good" }, "Subscribed");
  const text = folder ? "Subscribe to this folder" : "Subscribe to everything";
  return rows.length ? button(text, () => askToSubscribe(folder, state), { class: "quiet" }) : "";
}

function row(one) {
  const isFolder = one.item.endsWith("/"), name = baseName(one.item);
  const mark = (kind, text) => (text ? make("span", { class: `mark ${kind}` }, text) : "");
  const facts = [isFolder && count(one.files, "file"), size(one.size_bytes)].filter(Boolean).join(" · ");
  const place = screen.search && folderOf(one.item) ? [" · in ", named(folderOf(one.item).slice(0, -1))] : [];
  const isHere = one.here === "yes", isComing = one.is_coming && !isHere, actions = [];
  if (isHere && (!isFolder || one.url)) actions.push(opener(name, one.url, { item: one.item }));
  if (!isHere && !isComing) actions.push(button("Get", () => askToGet(one.item, state), { "aria-label": `Get ${readable(name)}` }));
  const link = isFolder && make("a", { class: "name", href: folderLink(one.item) }, named(name));
  if (link) link.onclick = () => void (one.item === view.folder && enterFolder(one.item));
  return make(
    "li", { class: "row", "data-key": one.item }, make("i", { class: isFolder ? "folder" : "file" }),
    make("div", {}, link || make("span", { class: "name" }, named(name)), make(
      "p", { class: "note facts" }, make("span", {}, facts, place), mark("good", HERE[one.here]), mark("info", !isHere && NEARBY[one.nearby]),
      mark("warn", isComing && "On its way"), mark("good", isFolder && one.is_subscribed && "Subscribed"),
    )),
    make("div", { class: "actions" }, actions),
  );
}

function empty() {
  const box = (title, text, ...more) => make("div", { class: "empty" }, make("h3", {}, title), make("p", {}, text), more);
  const { search, folder } = screen;
  if (search && !state.is_online) {
    const ask = button("Ask for it by this name", () => askToGet(search, state));
    const how = meetsNobody(state) ? "your request can wait until sharing resumes" : "people you meet can pass your request on";
    return box("Not in the list that this device has", `If you know its exact name, with its folders, ${how}.`, ask);
  }
  if (!state.is_listed) {
    const how = state.is_online ? "It is being fetched." : `It comes when you are online, or from the next person you meet${meetsNobody(state) ? " once sharing resumes" : ""}.`;
    return box("No list of files yet", how);
  }
  if (search) return box("Nothing matches", "Try fewer words, or part of a name.");
  if (folder) return box("This folder is empty", "Your organiser may have taken its files away.");
  return box("Nothing has been published yet", "What your organiser publishes will appear here.");
}

function pager() {
  const { start, step, total, rows } = screen;
  const turn = (text, to) => button(text, async () => {
    await look({ start: to });
    byId("library-title").focus();
  }, { "aria-disabled": to < 0 || to >= total });
  const place = `${(start + 1).toLocaleString()}–${(start + rows.length).toLocaleString()} of ${total.toLocaleString()}`;
  return make("div", { class: "pager" }, turn("Previous", start - step), note(place), turn("Next", start + step));
}
