// The dialogs that come before anything is downloaded. Each says what it may cost.
import { baseName, button, call, named, toast } from "./parts.js";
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

function costOfNow({ size_bytes, lacking_bytes, near_bytes = 0 }, state) {
  if (size_bytes && !lacking_bytes) return make("p", {}, make("b", {}, "Uses no mobile data."), " It is on this device already.");
  const amount = size_bytes ? `up to ${size(lacking_bytes)} of` : "an unknown amount of";
  const left = state.cellular && Math.max(0, state.cellular.limit_bytes - state.cellular.spent_bytes);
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
    make("div", { class: "actions" }, "Ready by", day, "at", time), get,
  );
}

export async function askToGet(item, state) {
  const cost = await call("cost", { item });
  const now = choice(costOfNow(cost, state), confirming("Get it now", "Getting it now", () => call("get", { item, within_s: 0 })));
  const subscribe = item.endsWith("/") && !state.subscriptions.some((one) => item.startsWith(one.prefix)) &&
    button("Subscribe, to get its new files too", () => askToSubscribe(item, state), { class: "quiet" });
  ask(baseName(item), [cost.size_bytes ? `${size(cost.size_bytes)} · saved in ` : "Saved in ", state.downloads_folder], byTime(item, state), now, subscribe);
}

export function askToHurry(download, state) {
  const lacking_bytes = download.size_bytes - Object.values(download.bytes).reduce((sum, one) => sum + one);
  const now = confirming("Get it now", "Getting it now", () => call("hurry", { request: download.id }), { class: "primary" });
  ask(baseName(download.name), "Stop waiting for people nearby?", choice(costOfNow({ ...download, lacking_bytes }, state), now));
}

export async function askToSubscribe(folder, state) {
  const cost = await call("cost", { item: folder }), newOnly = make("input", { type: "checkbox" });
  dialog.close();
  ask(baseName(folder) || "Everything", `Saved in ${state.downloads_folder}`, choice(
    make("p", {}, make("b", {}, "New files come by themselves."), " Each waits a day for people you pass, and then comes from the internet.", earlyRemark(state)),
    make("p", {}, `What is there now could use up to ${size(cost.lacking_bytes)} of mobile data.`),
    make("label", {}, newOnly, "Only files that are published from now on"),
    confirming("Subscribe", "Subscribed", () => call("subscribe", { folder, new_only: newOnly.checked }), { class: "primary", autofocus: "" }),
  ));
}
