// The findings of `sidehop doctor`, with their fixes.
import { button, byId, call, count, draw, sentence } from "./parts.js";
import { make, note } from "./text.js";

const TITLES = {
  coordinator: "The organiser's server", port: "Being reachable", disk: "Disk space", clock: "Date and time", network: "Local network",
  identity: "This device's identity", limits: "Your limits", agent: "Finding people", kernel: "The system's version", bluez: "Bluetooth software",
  "bluetooth rfkill": "Bluetooth switch", "bluetooth scan": "Hearing others", "bluetooth advertising": "Being heard",
  "wifi rfkill": "Wi-Fi switch", "wifi modes": "Direct Wi-Fi links",
};
let isChecking = false;

export async function checkUp() {
  if (isChecking) return;
  isChecking = true;
  show("Checking…", note("Bluetooth, the network, the clock and the disk. This takes a few seconds."));
  try {
    const checks = await call("check_up"), wrong = checks.filter((one) => !one.ok), fine = checks.filter((one) => one.ok);
    show(
      wrong.length ? `${count(wrong.length, "thing")} to fix` : "Everything works", make("ul", {}, wrong.map(finding)),
      make("details", {}, make("summary", {}, `${count(fine.length, "check")} passed`), make("ul", {}, fine.map(finding))),
    );
  } catch (error) {
    show("The check-up could not run", make("p", { class: "trouble" }, sentence(error.message)));
  }
  isChecking = false;
}

function show(title, ...parts) {
  draw(byId("findings"), make("div", { class: "top" }, make("h2", { "aria-live": "polite" }, title), button("Check again", checkUp)), parts);
}

function finding({ name, ok, found, fix }) {
  const title = TITLES[name] ?? name[0].toUpperCase() + name.slice(1);
  return make(
    "li", {}, make("h3", {}, title, make("span", { class: `mark ${ok ? "good" : "bad"}` }, ok ? "Fine" : "Needs attention")),
    note(sentence(found)), fix ? make("p", {}, make("b", {}, "To fix it: "), sentence(fix)) : "",
  );
}
