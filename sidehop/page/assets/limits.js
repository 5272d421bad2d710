// Pausing, and the owner's limits.
import { Gone, attempt, button, byId, call, draw, sentence, toast, when } from "./parts.js";
import { make, note, size } from "./text.js";

const METERING = { metered: "Mobile data", unmetered: "Free", detect_metered: "Ask the system" };
const form = byId("limits-form");

export function showPausing(state) {
  const pause = (text, for_s) => button(text, () => call("pause", { for_s }));
  const isPaused = state.holding_back === "paused";
  draw(
    byId("pausing"), make("h2", {}, isPaused ? pausedUntil(state) : "Pause sharing"),
    note("While paused, this device meets nobody. What you asked for still comes from the internet when its time is up."),
    make("div", { class: "actions" }, isPaused ? pause("Resume", 0) : [pause("For an hour", 3600), pause("For a day", 86400), pause("Until I resume", null)]),
  );
}

export const pausedUntil = (state) => `Sharing is paused${state.paused_until_s === null ? "" : ` until ${when(state.paused_until_s)}`}`;

export async function loadLimits(state) {
  try {
    showLimits(await call("limits"), state);
  } catch (error) {
    if (error instanceof Gone) throw error;
    form.replaceChildren(make("p", { class: "trouble", role: "alert" }, sentence(error.message)));
  }
}

function showLimits(settings, state) {
  const { values, saved, overridden } = settings;
  const field = (name, title, text, input) => {
    const isForNow = overridden.includes(name) || (name === "metering" && overridden.some((one) => one in METERING));
    Object.assign(input, { id: `limit-${name}`, name }).setAttribute("aria-describedby", `about-${name}`);
    const isLost = (name === "metering" ? "unmetered" : name) in state.lost_limits;
    const remark = isForNow ? " Set for this run only, until you change it here." : isLost ? " This has changed since sidehop last ran. Saving accepts what it shows." : "";
    const about = make("p", { class: "note", id: `about-${name}` }, text, remark);
    return make("div", { class: "field" }, make("div", {}, make("label", { for: input.id }, title), about), input);
  };
  const typed = (name, title, text, placeholder) =>
    field(name, title, text, make("input", { value: values[name] ?? "", placeholder, autocomplete: "off" }));
  const chosen = (name, title, text, options, value) =>
    field(name, title, text, Object.assign(make("select", {}, Object.entries(options).map(([key, words]) => make("option", { value: key }, words))), { value }));
  const metering = Object.keys(METERING).find((key) => values[key]) ?? "metered";
  form.replaceChildren(
    typed("cellular_budget", "Mobile data each month", `Past this, downloads wait. ${size(settings.cellular_spent_bytes)} used this month.`, "No limit"),
    typed("upload_cap", "Giving each month", `The most to send to people nearby. ${size(settings.uploads_spent_bytes)} sent this month.`, "No limit"),
    typed("storage", "Space for sharing", `For copies that others may want, apart from your downloads. ${size(state.used_bytes)} in use.`, "The usual amount"),
    typed("fill_budget", "Mobile data for others, each day", "Lets this device download for people who cannot.", "None"),
    typed("battery_floor", "Pause below this battery level", "In percent, when not plugged in.", "The usual level"),
    chosen("metering", "This internet connection is", "On a free one, downloads need not wait.", METERING, metering),
    chosen("no_early", "Download before the time is up", "When the connection is free, or when many want the same file.", { false: "Allowed", true: "Never" }, values.no_early),
    make("div", { class: "actions" }, make("button", { class: "primary" }, "Save limits"), make("p", { class: "trouble", role: "alert" })),
  );
  const before = Object.fromEntries(new FormData(form));
  form.onsubmit = (event) => {
    event.preventDefault();
    // Saving is the owner's say on a limit that was lost, even if its field is left alone.
    const changes = Object.fromEntries(Object.keys(state.lost_limits).map((name) => [name, saved[name] ?? null]));
    const focused = document.activeElement.id;
    for (const [name, text] of new FormData(form)) {
      if (text === before[name]) continue;
      if (name === "metering") Object.assign(changes, text === "metered" ? { unmetered: null, detect_metered: null } : { [text]: true });
      else if (text.trim().toLowerCase() === form.elements[name].placeholder?.toLowerCase()) changes[name] = null;
      else changes[name] = text.replace(/%\s*$/, "").trim() || null;
    }
    attempt(async () => {
      // A bare number would be bytes, which nobody means here.
      const [name, bare] = Object.entries(changes).find(([name, text]) => name !== "battery_floor" && text !== saved[name] && /^0*[1-9]\d*$/.test(text)) ?? [];
      if (bare) throw new Error(`“${form.elements[name].labels[0].textContent}”: ${bare} needs a unit; write it like ${bare} MB`);
      showLimits(await call("change_limits", { changes }), await call("state"));
      (byId(focused) ?? form.querySelector("button")).focus();
      toast("Saved. Your limits apply now");
    }, form);
  };
}
