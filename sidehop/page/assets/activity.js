// What is on its way, what has arrived, who is near, and the owner's totals.
import { askToGet, askToHurry } from "./asking.js";
import { baseName, button, byId, call, count, draw, folderLink, meetsNobody, named, opener, readable, sentence, when } from "./parts.js";
import { bar, make, note, size } from "./text.js";

const SOURCES = { seed: "from people nearby", relay: "carried to you", origin: "from the internet", local: "already here" };
const FEW = 4;
const unfolded = new Set();
let state;

export function showActivity(next = state) {
  state = next;
  const { totals, neighbours, coming, coming_count, ended, subscriptions } = state;
  const since = new Date(1000 * totals.since_s).toLocaleDateString([], { dateStyle: "medium" });
  const figure = (title, value, text) => make("div", { class: "figure" }, make("h2", {}, title), make("b", {}, value), note(text));
  draw(
    byId("figures"),
    figure("Near you", neighbours.length ? count(neighbours.length, "device") : "Nobody", meetsNobody(state) ? "Sharing is paused" : "Running sidehop in your group"),
    figure("You saved", size(totals.saved_bytes), "Came from people, not the internet"),
    figure("You gave", size(totals.given_bytes), "Sent to people you passed"),
  );
  draw(
    byId("coming"), heading("On its way", coming_count > 1 ? note(coming_count.toLocaleString()) : ""),
    list("coming", coming, waiting, "Nothing is waiting. Choose something in the library."),
    unfolded.has("coming") && coming_count > coming.length && note(`And ${(coming_count - coming.length).toLocaleString()} more.`),
  );
  const section = (key, ...parts) => make("section", { "data-key": key, "aria-label": key }, parts.flat().filter(Boolean));
  const failed = ended.filter((one) => one.stage === "failed"), arrived = ended.filter((one) => one.stage === "done");
  draw(
    byId("rest"),
    failed.length > 0 && section("Did not arrive", heading("Did not arrive"), list("failed", failed, finished)),
    section(
      "Arrived", heading("Arrived", button("Open folder", () => call("reveal"), { class: "quiet" })),
      list("arrived", arrived, finished, "Nothing yet."), note(["Files are saved in ", named(state.downloads_folder)]),
    ),
    subscriptions.length > 0 && section("Subscriptions", heading("Subscriptions"), list("subscriptions", subscriptions, subscription)),
    section("Who is near", heading("Who is near"), list("near", neighbours, neighbour, meetsNobody(state) ? "Nobody, while sharing is paused." : "Nobody just now. sidehop keeps looking.")),
    section("Your totals", heading("Your totals"), note(
      `Since ${since} you saved ${size(totals.saved_bytes)} and gave ${size(totals.given_bytes)}. ` +
      `sidehop used ${size(totals.metered_bytes)} of mobile data, for you and for others.`,
    ), make("details", {}, make("summary", {}, "What these leave out"), note(
      "Saved is what people nearby sent for your finished downloads and for what you played, even when the internet was free. " +
      "It leaves out copies that were here before you asked, and a trial's test requests. Gave counts a broken transfer in full. " +
      "Mobile data leaves out the connection's own overhead, so your provider will count a little more.",
    ))),
  );
}

const heading = (title, beside = "") => make("div", { class: "top" }, make("h2", {}, title), beside);
const trouble = (text) => (text ? make("p", { class: "trouble" }, sentence(text)) : "");

function list(key, items, row, otherwise) {
  if (!items.length) return [note(otherwise)];
  const isAll = unfolded.has(key), fold = () => showActivity(void unfolded[isAll ? "delete" : "add"](key));
  const more = make("li", { "data-key": "" }, button(isAll ? "Show fewer" : `Show ${items.length - FEW} more`, fold, { class: "quiet" }));
  return [make("ul", {}, items.slice(0, isAll ? undefined : FEW).map(row), items.length > FEW ? more : "")];
}

function sources(bytes) {
  const part = ([source, words]) => make("span", {}, make("i", { class: `dot ${source}` }), `${size(bytes[source])} ${words}`);
  return make("p", { class: "note sources" }, Object.entries(SOURCES).filter(([source]) => bytes[source]).map(part));
}

function stage(one) {
  const needsOthers = ["unknown name", "stranded"].includes(one.stage);
  if (needsOthers && meetsNobody(state)) return "Waiting for a connection, or for sharing to resume.";
  if (one.stage === "unknown name") return "Waiting for news of this name, from the internet or from someone you meet.";
  if (one.stage === "stranded") return `Waiting for a connection, or for someone who has it.${one.is_passed_on ? " People you meet pass your request on." : ""}`;
  if (one.stage === "finishing") return "Checking and saving the files.";
  if (one.stage === "downloading") return "Downloading.";
  const who = meetsNobody(state) ? "Waiting, while sharing is paused" : "Waiting for people who have it";
  if (!state.is_online) return `${who}. Wanted by ${when(one.by_s)}.`;
  return `${who}. ${one.is_by_promised ? "Ready by" : "Uses the internet from"} ${when(one.by_s)}.`;
}

function waiting(one) {
  const name = baseName(one.name), got = Object.values(one.bytes).reduce((sum, bytes) => sum + bytes);
  const progress = bar(one.bytes, one.size_bytes), labelled = (verb) => ({ class: "quiet", "aria-label": `${verb}: ${readable(name)}` });
  Object.assign(progress, { role: "progressbar", ariaLabel: readable(name), ariaValueNow: Math.floor((100 * got) / (one.size_bytes || 1)) });
  return make(
    "li", { "data-key": one.id },
    make("div", { class: "row" }, make("div", { class: "name" }, named(name)), note(one.size_bytes ? `${size(got)} of ${size(one.size_bytes)}` : "")),
    progress, sources(one.bytes), trouble(one.trouble) || note(stage(one)),
    make(
      "div", { class: "actions" },
      one.stage === "waiting" ? button("Get it now", () => askToHurry(one, state), { "data-key": "now", ...labelled("Get it now") }) : "",
      button("Cancel", () => call("cancel", { request: one.id }), labelled("Cancel")),
    ),
  );
}

function finished(one) {
  const name = baseName(one.name), item = one.name + (one.is_folder ? "/" : ""), isDone = one.stage === "done";
  const again = one.can_retry ? button("Try again", () => askToGet(item, state)) : note("Will be tried again");
  const title = one.is_folder ? make("a", { class: "name", href: folderLink(item) }, named(name)) : make("span", { class: "name" }, named(name));
  return make(
    "li", { class: "row", "data-key": one.id },
    make("div", {}, title, isDone ? sources(one.bytes) : trouble(one.trouble), one.notes.map((text) => note(sentence(text)))),
    isDone ? opener(name, one.url, { request: one.id }) : again,
  );
}

function subscription(one) {
  const name = one.prefix.replace(/\/$/, "") || "Everything";
  const facts = [count(one.files, "file"), one.open_requests ? "more on its way" : !one.trouble && "nothing waiting", one.is_pushed && "from your organiser"];
  const end = () => (!one.is_pushed || confirm("Your organiser cannot send you this again. Unsubscribe?")) && call("unsubscribe", { prefix: one.prefix });
  return make(
    "li", { class: "row", "data-key": `/${one.prefix}` },
    make("div", {}, make("span", { class: "name" }, named(name)), note(facts.filter(Boolean).join(" · ")), trouble(one.trouble)),
    button("Unsubscribe", end, { class: "quiet", "aria-label": `Unsubscribe: ${readable(name)}` }),
  );
}

function neighbour(one) {
  const facts = (one.is_connected ? "Connected" : "Heard by Bluetooth") + (one.is_carried_for ? " · you are helping to bring it files" : "");
  return make(
    "li", { class: "row", "data-key": one.id }, make("i", { class: "device" }),
    make("div", {}, make("span", { class: "name" }, `Device ${one.id.slice(0, 6)}`), note(facts)),
  );
}
