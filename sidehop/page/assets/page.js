// Which view is shown, and keeping it current. A hidden tab asks the agent nothing.
import { showActivity } from "./activity.js";
import { checkUp } from "./check-up.js";
import { enterFolder, followLibrary, refreshLibrary } from "./library.js";
import { loadLimits, pausedUntil, showPausing } from "./limits.js";
import { Gone, button, byId, call, draw, meetsNobody, sentence } from "./parts.js";
import { duration, make, size } from "./text.js";

const VIEWS = ["home", "limits", "check-up"];
let state, timer, latest = 0, isLost = true;

function route() {
  const [name, folder = ""] = location.hash.slice(1).split("/"), view = VIEWS.includes(name) ? name : "home";
  for (const one of VIEWS) {
    byId(one).hidden = one !== view;
    document.querySelector(`header a[href="#${one}"]`).ariaCurrent = one === view ? "page" : null;
  }
  if (view === "home") enterFolder(new URLSearchParams(`folder=${folder}`).get("folder"));
  if (view === "limits") loadLimits(state).catch(poll);
  if (view === "check-up") checkUp();
}

async function poll() {
  clearTimeout(timer);
  const serial = ++latest, found = await call("state").catch((error) => error);
  if (serial !== latest) return;
  const wasLost = isLost;
  isLost = document.querySelector("main").inert = found instanceof Error;
  if (isLost) showLost(found);
  else {
    state = found;
    if (wasLost) {
      refreshLibrary();
      route();
    }
    showStatus();
    showActivity(state);
    showPausing(state);
    await followLibrary(state);
  }
  if (serial === latest && !document.hidden) timer = setTimeout(poll, state?.coming_count ? 1000 : 2000);
}

const banner = (kind, title, text, action = "") =>
  make("div", { class: `banner ${kind}` }, make("div", {}, make("h3", {}, title), make("p", {}, sentence(text))), action);
const linkTo = (view, text) => make("a", { class: "button", href: `#${view}` }, text);

function showLost(error) {
  document.querySelector("dialog").close();
  draw(byId("link"), make("span", {}, make("i", { class: "dot" }), "Stopped"));
  draw(byId("banners"), error instanceof Gone && !error.cause
    ? banner("bad", "sidehop has stopped", "Nothing that you asked for is lost. If it starts when you log in, log out and in again. Otherwise start it with `sidehop setup`. This page then comes back by itself")
    : banner("bad", "This page has lost touch with sidehop", "Run `sidehop open` to open it afresh"));
}

function showStatus() {
  const { is_online, is_metered, is_shut_out, holding_back, cellular, catalogue_age_s } = state;
  const isPaused = holding_back === "paused";
  const link = is_online ? ["Online", make("span", { class: "wide" }, is_metered ? ", on mobile data" : ", on a free connection")] : "Offline";
  draw(
    byId("link"), make("span", {}, make("i", { class: `dot ${is_online ? "seed" : "origin"}` }), link),
    button(isPaused ? "Resume" : "Pause", () => call("pause", { for_s: isPaused ? 0 : null })),
  );
  const age = !state.is_listed ? "" : catalogue_age_s === null ? " The list of files may be out of date."
    : ` The list of files is from ${catalogue_age_s < 120 ? "a moment" : duration(catalogue_age_s)} ago.`;
  const meanwhile = meetsNobody(state) ? "but they wait until you are online or sharing resumes" : "and get them from people nearby";
  const canCheck = byId("check-up").hidden, canLimit = byId("limits").hidden ? () => linkTo("limits", "Change limits") : () => "";
  draw(
    byId("banners"),
    state.problems.slice(0, 3).map((text) => banner("bad", "Something needs your attention", text, canCheck ? linkTo("check-up", "Run a check-up") : "")),
    Object.values(state.lost_limits).map((parts) => banner("warn", "One of your limits has changed", parts.join("; "), canLimit())),
    !is_online && !is_shut_out && banner("warn", "You are offline", `Your organiser's server is out of reach. You can still ask for files, ${meanwhile}.${age}`),
    isPaused && banner("info", pausedUntil(state), "This device meets nobody, and gets nothing from people nearby"),
    holding_back === "low battery" && banner("info", "Sharing is paused to spare the battery", "It goes on when you plug in", canLimit()),
    holding_back === "upload cap reached" && banner("info", "You have given your limit for this month", "You still get files from others", canLimit()),
    is_metered && cellular && state.coming.some((one) => one.trouble?.includes("mobile data limit")) &&
      banner("warn", "Your mobile data limit is holding downloads up", `You have used ${size(cellular.spent_bytes)} of ${size(cellular.limit_bytes)} this month`, canLimit()),
  );
}

addEventListener("hashchange", () => {
  if (isLost) return;
  document.querySelector("dialog").close();
  route();
  showStatus();
});
addEventListener("acted", poll);
document.addEventListener("visibilitychange", () => {
  refreshLibrary(); // The owner may have moved or deleted files meanwhile.
  if (!document.hidden) poll();
});
addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.closest("input, dialog") && !byId("home").hidden) {
    event.preventDefault();
    byId("search").focus();
  }
});
poll();
