// The dialogs that come before anything is downloaded. Each says what it may cost.
import { baseName, button, call, meetsNobody, named, toast } from "./parts.js";
import { make, note, size } from "./text.js";

const dialog = document.querySelector("dialog");

function ask(name, subtitle, ...choices) {
  dialog.replaceChildren(
    make("h2", { id: "dialog-title" }, named(name)), note(subtitle), ...choices.filter(Boolean),
    make("p", { class: "trouble", role: "alert" }),
    make("div", { class: "actions" }, button("Close", () => dialog.close(), { class: "quiet" })),
  );
  dialog.showModal();
}

const choice = (...parts) => make("div", { class: "choice" }, parts);

const confirming = (text, said, work, attributes) => button(text, async () => {
  await work();
  dialog.close();
  toast(said);
}, attributes);

const leftBytes = ({ cellular }) => (cellular ? Math.max(0, cellular.limit_bytes - cellular.spent_bytes) : Infinity);

function outlookOfNow({ size_bytes, lacking_bytes, near_bytes = 0 }, state) {
  const far_bytes = lacking_bytes - (meetsNobody(state) ? 0 : near_bytes);
  if (size_bytes && far_bytes <= 0) return "Getting it now";
  if (!state.is_online) return `Asked for. It waits for a connection, or for ${meetsNobody(state) ? "sharing to resume" : "someone who has it"}`;
  return state.is_metered && leftBytes(state) < far_bytes ? "Asked for. What is over your mobile data limit has to wait" : "Getting it now";
}

function costOfNow({ size_bytes, lacking_bytes, near_bytes = 0 }, state) {
  if (size_bytes && !lacking_bytes) return make("p", {}, make("b", {}, "Uses no mobile data."), " It is on this device already.");
  const amount = size_bytes ? `up to ${size(lacking_bytes)} of` : "an unknown amount of";
  const left = leftBytes(state);
  const remarks = [
    !state.is_metered && "This connection is free.",
    near_bytes && `People nearby have ${near_bytes < lacking_bytes ? size(near_bytes) : "all"} of it, and what comes from them is free.`,
    state.is_metered && state.cellular && `You have ${size(left)} left this month${left < lacking_bytes ? ", so some of it may have to wait" : ""}.`,
    !state.is_online && "You are offline, so the internet's part has to wait.",
  ];
  const cost = state.is_metered ? `Uses ${amount} mobile data.` : "Uses no mobile data.";
  return make("p", {}, make("b", {}, cost), " ", remarks.filter(Boolean).join(" "));
}

function earlyRemark(state) {
  if (!state.starts_early) return "";
  return state.is_metered ? " If many want it, this device may be asked to download it sooner." : " This connection is free, so it starts at once.";
}

function byTime(item, state) {
  const localDate = (days) => new Date(Date.now() + 864e5 * days - 6e4 * new Date().getTimezoneOffset()).toISOString().slice(0, 10);
  const dayName = (days) => ["today", "tomorrow"][days] ??
    new Date(`${localDate(days)}T12:00`).toLocaleDateString([], days < 7 ? { weekday: "long" } : { month: "long", day: "numeric" });
  const day = make("select", { "aria-label": "Day" }, [0, 1, 2, 3, 4, 5, 6, 7, 14, 30].map((days) => make("option", { value: days }, dayName(days))));
  const time = make("input", { type: "time", value: "18:00", "aria-label": "Time" });
  const get = confirming("", "On its way. You can close this page", () => {
    const within_s = (new Date(`${localDate(+day.value)}T${time.value}`) - Date.now()) / 1000;
    if (!(within_s > 0)) throw new Error(time.value ? "that time has passed; choose a later one" : "choose a time first");
    return call("get", { item, within_s });
  }, { class: "primary", autofocus: "" });
  day.value = 1;
  (day.onchange = () => { get.textContent = `Get it by ${dayName(+day.value)}`; })();
  return choice(
    make("p", {}, make("b", {}, "Free from people you pass."), " What is missing near the time comes from the internet.", earlyRemark(state)),
    meetsNobody(state) ? note("Nothing comes from people while sharing is paused.") : "",
    make("div", { class: "actions" }, "Ready by", day, "at", time), get,
  );
}

export async function askToGet(item, state) {
  const cost = await call("cost", { item });
  const now = choice(costOfNow(cost, state), confirming("Get it now", outlookOfNow(cost, state), () => call("get", { item, within_s: 0 })));
  const subscribe = item.endsWith("/") && !state.subscriptions.some((one) => item.startsWith(one.prefix)) &&
    button("Subscribe, to get its new files too", () => askToSubscribe(item, state), { class: "quiet" });
  ask(baseName(item), [cost.size_bytes ? `${size(cost.size_bytes)} · will be saved in ` : "Will be saved in ", state.downloads_folder], byTime(item, state), now, subscribe);
}

export function askToHurry(download, state) {
  const lacking_bytes = download.size_bytes - Object.values(download.bytes).reduce((sum, one) => sum + one);
  const cost = { ...download, lacking_bytes };
  const now = confirming("Get it now", outlookOfNow(cost, state), () => call("hurry", { request: download.id }), { class: "primary" });
  ask(baseName(download.name), "Stop waiting for people nearby?", choice(costOfNow(cost, state), now));
}

export async function askToSubscribe(folder, state) {
  const cost = await call("cost", { item: folder }), newOnly = make("input", { type: "checkbox" });
  dialog.close();
  ask(baseName(folder) || "Everything", `Will be saved in ${state.downloads_folder}`, choice(
    make("p", {}, make("b", {}, "New files come by themselves."), " Each waits a day for people you pass, and then comes from the internet.", earlyRemark(state)),
    make("p", {}, `What is there now could use up to ${size(cost.lacking_bytes)} of mobile data.`),
    make("label", {}, newOnly, "Only files that are published from now on"),
    confirming("Subscribe", "Subscribed", () => call("subscribe", { folder, new_only: newOnly.checked }), { class: "primary", autofocus: "" }),
  ));
}
