// Logging in, and filling the page from /state.

import { contactGraph, failureChart } from "./figures.js";
import { bar, duration, legend, make, moment, note, percent, size, table } from "./text.js";

const REFRESH_MS = 3000, TYPING_MS = 250;
const MOST_NAMES = 4, MOST_ROWS = 50, MOST_PERIODS = 2;
const NO_RECORDS = "Not counted, as the coordinator runs with --keep-records 0.";
const SOURCES = { local: "already there", seed: "stored nearby", relay: "carried over", free: "internet, free", origin: "internet, metered" };

const find = (selector) => document.querySelector(selector);
const shown = new Map();
let timer;

// A part whose data is the same is left alone, so that its tooltips and selected text stay.
function fill(selector, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(selector) !== key) find(selector).replaceChildren(...[build(...data)].flat());
  shown.set(selector, key);
}

const rest = (all, command) => (all.length > MOST_ROWS ? [note(`${command} lists the other ${all.length - MOST_ROWS}.`)] : []);

// Of too many, those that need attention come first.
function deviceTable(devices) {
  if (!devices.length) return note("None yet. On the coordinator, sidehop invite admits one.");
  const rank = (one) => (one.problems.length ? 0 : one.revoked ? 3 : one.online ? 2 : 1);
  const first = devices.length > MOST_ROWS ? [...devices].sort((one, other) => rank(one) - rank(other)).slice(0, MOST_ROWS) : devices;
  return [
    table(["Name", "Kind", "Health", "Storage", "Bluetooth down", "Last contact", "Gave to those who asked", "Gave to pass on", "Version"], first.map(deviceRow)),
    ...rest(devices, "sidehop devices --all"),
  ];
}

function totals(delivered, downloads, saved, members, online, open) {
  const { local, seed, relay, origin } = delivered;
  const metered = local + seed + relay + origin - saved - downloads.for_others_bytes;
  const bytes = { local, seed, relay, free: origin - metered, origin: metered };
  const all = Object.values(bytes).reduce((sum, one) => sum + one);
  const tile = (title, value, more) => make("div", {}, title, make("b", {}, value), make("small", {}, more));
  const names = Object.fromEntries(Object.entries(SOURCES).map(([kind, name]) => [kind, `${name} ${size(bytes[kind])}`]));
  return [
    tile("Without the internet", percent(all ? 1 - origin / all : null), `of ${size(all)} requested`),
    tile("Cellular saved", size(saved), "requested, less metered downloads"),
    tile("Online", `${online} of ${members}`, "devices"),
    tile("Waiting", `${open}`, "requests"),
    make("div", {}, "Where it came from", bar(bytes, all), legend(names)),
  ];
}

const OVERDUE_S = 7 * 86400;

function deviceRow(device) {
  const { health } = device;
  const away = device.heard_ago_s === null ? "offline" : `${device.heard_by_hand ? "heard by hand" : "offline, heard"} ${duration(device.heard_ago_s)} ago`;
  const state = device.revoked ? "revoked" : !device.online ? away : health?.holding_back ?? (device.problems.length ? "has a problem" : "ok");
  // Having no uplink is no fault in a device whose reports keep coming.
  const isWell = state === "ok" || (state === away && device.heard_by_hand && device.heard_ago_s < OVERDUE_S && !device.problems.length);
  const carried = health ? Math.min(1, health.relays_filled / (device.relay_slots_reserved || 1)) : 0;
  const relayBytes = health && Math.min(health.used_bytes, carried * device.relay_bytes_reserved);
  const storage = health && [
    `${size(health.used_bytes)} of ${size(health.quota_bytes)}${relayBytes ? `, ${size(Math.round(relayBytes))} to pass on` : ""}`,
    // Slots differ in size, so the bar goes by bytes. Pins and spare copies serve as seeds do.
    bar({ seed: health.used_bytes - relayBytes, relay: relayBytes }, health.quota_bytes),
  ];
  return [
    make("span", { title: device.id }, device.label || device.id),
    device.kind + (device.metered ? "" : ", unmetered"),
    make("span", isWell ? {} : { class: "bad" }, state, health?.battery == null ? "" : `, battery ${health.battery}%`),
    storage ?? "–",
    health?.blind_s ? duration(health.blind_s) : "–",
    device.contact_ago_s === null ? "never" : device.contact_ago_s ? `${duration(device.contact_ago_s)} ago` : "now",
    size(device.delivered_bytes),
    size(device.passed_bytes),
    device.version ?? "–",
  ];
}

function resultTable(periods, span) {
  if (!periods.length) return [];
  const ifPredicted = (cell) => (periods.some((one) => one.predicted !== null) ? [cell] : []);
  const titles = ["Policy", "From", "Until", "Requests", "Over the internet", ...ifPredicted("Predicted"), "Metered share", "Free"];
  return table(titles, periods.map((one) => [
    ...periodCells(one, span), `${one.requests}`, percent(one.failure),
    ...ifPredicted(percent(one.predicted)), percent(one.metered_share), size(one.free_bytes),
  ]));
}

const periodCells = (period, span) => [period.policy, moment(period.start_s, span), moment(period.end_s, span)];

// Only the latest periods are unfolded, so that the devices stay near the top of a phone's page.
function drawPeriods({ periods, now_s }) {
  const span = periods.at(-1).end_s - periods[0].start_s, begun = periods.filter((one) => one.start_s <= now_s);
  const earlier = begun.slice(0, -MOST_PERIODS), toCome = periods.slice(begun.length);
  const fold = (selector, some, words, build) => {
    find(selector).hidden = !some.length;
    find(`${selector} summary`).textContent = words(`${some.length}`, some.length === 1 ? "period" : "periods");
    fill(`${selector} div`, [some, span], build);
  };
  fold("#earlier", earlier, (count, noun) => `${count} earlier ${noun}`, resultTable);
  fill("#latest", [begun.slice(earlier.length), span], resultTable);
  fold("#to-come", toCome, (count, noun) => `${count} ${noun} to come`, () => table(["Policy", "From", "Until"], toCome.map((one) => periodCells(one, span))));
}

function fileTable({ files, more, is_recorded }, named) {
  if (!is_recorded) return note(NO_RECORDS);
  if (!files.length) return note("No such file is published.");
  const cost = (bytes, copies) => (bytes ? `${size(bytes)} (${copies.toFixed(1)}×)` : "–");
  const rows = files.map((one) => [
    one.name, size(one.size_bytes), named(one.received_by), named(one.waiting), named(one.stored_by),
    cost(one.peer_bytes, one.peer_copies), cost(one.metered_bytes, one.metered_copies), cost(one.free_bytes, one.free_copies),
  ]);
  return [
    table(["Name", "Size", "Received by", "Waiting", "Stored by", "From peers", "Metered", "Free"], rows),
    note(`× counts copies of the file.${more ? ` sidehop files lists the other ${more}.` : ""}`),
  ];
}

function paidTable(payers, isRecorded) {
  if (!payers.length) return note(isRecorded ? "Nothing has come over the internet yet." : NO_RECORDS);
  const most = Math.max(...payers.map((one) => one.metered_bytes + one.free_bytes));
  const rows = payers.slice(0, MOST_ROWS).map(({ label, metered_bytes: metered, early_bytes: early, for_others_bytes: others, free_bytes: free }) => [
    label, size(metered), size(early), size(others), size(free), bar({ origin: metered - early - others, early, others, free }, most),
  ]);
  return [
    table(["Name", "Metered", "Early", "For others", "Free", "Compared"], rows),
    legend({ origin: "metered, at the deadline", early: "early", others: "for others", free: "free" }),
    ...rest(payers, "sidehop devices --all"),
  ];
}

function draw({ status, saved_bytes, requests, failure, links, faults, files }) {
  const { devices, trial } = status, members = devices.filter((device) => !device.revoked);
  const labels = new Map(devices.map((device) => [device.id, device.label || device.id]));
  const named = (ids) => ids.slice(0, MOST_NAMES).map((id) => labels.get(id)).join(", ") + (ids.length > MOST_NAMES ? ` and ${ids.length - MOST_NAMES} more` : "") || "–";
  find("#summary").textContent = `policy ${status.policy} · ${status.contents} ${status.contents === 1 ? "file" : "files"}, ${size(status.size_bytes)}`;
  fill("#totals", [status.bytes, status.downloads, saved_bytes, members.length, members.filter((one) => one.online).length, status.open_requests], totals);

  const worries = [
    ...faults.map((fault) => `${fault.name}: ${fault.error}`),
    ...members.flatMap((device) => device.problems.map((problem) => `${labels.get(device.id)}: ${problem}`)),
  ];
  find("#attention").hidden = !worries.length;
  fill("#attention ul", [worries], (texts) => [...texts.slice(0, MOST_ROWS), ...rest(texts, "sidehop devices --all")].map((text) => make("li", {}, text)));
  fill("#failure div", [failure], failureChart);
  const outline = members.map(({ id, label, kind, online, health }) => ({ id, label, kind, online, health: { peers: health?.peers } }));
  fill("#graph div", [outline, links], contactGraph);

  find("#trial").hidden = !trial?.periods.length;
  if (trial?.periods.length) {
    const left = trial.end_s - trial.now_s;
    find("#trial h2").textContent = `Trial ${trial.name}: ${left > 0 ? `${duration(left)} left` : "ended"}`;
    drawPeriods(trial);
  }
  fill("#devices div", [devices], deviceTable);
  fill("#requests div", [requests, [...labels]], (live) => live.length
    ? table(["Name", "Asked for by", "Pieces", "Time left", "Carried by", "Asked to carry"], live.map((one) => [
        one.name, labels.get(one.subscriber), `${one.segments}`, duration(one.left_s), named(one.carriers), named(one.watchers),
      ]))
    : note("No request is waiting."));
  fill("#files div", [files, [...labels]], (page) => fileTable(page, named));
  const payers = devices
    .map((device) => ({ label: labels.get(device.id), ...device.downloads }))
    .filter((one) => one.metered_bytes || one.free_bytes)
    .sort((one, other) => other.metered_bytes - one.metered_bytes);
  fill("#paid div", [payers, files.is_recorded], paidTable);
}

function complain(text) {
  find("#trouble").textContent = text;
  find("#trouble").hidden = !text;
}

async function refresh() {
  // Each look keeps metered devices reporting promptly, which a hidden tab is not worth.
  if (document.hidden) return document.addEventListener("visibilitychange", refresh, { once: true });
  const prefix = find("#files input").value;
  let state;
  try {
    const response = await fetch(prefix ? `state?${new URLSearchParams({ prefix: prefix.normalize() })}` : "state");
    state = response.status === 401 ? null : await response.json();
  } catch {
    complain("The coordinator does not answer. This is what it last said.");
  }
  if (prefix !== find("#files input").value) return; // A later refresh is under way.
  if (state !== undefined) {
    find("#login").hidden = !!state;
    find("main").hidden = find("#logout").hidden = find("#summary").hidden = !state;
  }
  clearTimeout(timer);
  if (state !== null) timer = setTimeout(refresh, REFRESH_MS);
  if (state) {
    complain("");
    draw(state);
  }
}

async function post(route, body) {
  const response = await fetch(route, { method: "POST", body }).catch(() => null);
  complain(response ? await response.text() : "The coordinator does not answer.");
  await refresh();
}

// A link's code is in the fragment, which no server or log ever sees.
function begin() {
  const code = location.hash.slice(1);
  history.replaceState(null, "", location.pathname);
  code ? post("login", code) : refresh();
}

find("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  post("login", event.target.password.value);
  event.target.reset();
});
find("#logout").addEventListener("click", () => post("logout"));
find("#files input").addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(refresh, TYPING_MS);
});
addEventListener("hashchange", begin);
begin();
