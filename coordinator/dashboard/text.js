// Building the page. Every value goes in as a text node or an attribute, never as markup.

const SVG_TAGS = new Set(["svg", "line", "polyline", "circle", "rect", "text", "title"]);

export function make(tag, attributes = {}, ...children) {
  const space = SVG_TAGS.has(tag) ? "http://www.w3.org/2000/svg" : "http://www.w3.org/1999/xhtml";
  const element = document.createElementNS(space, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat());
  return element;
}

export const note = (text) => make("p", { class: "note" }, text);

export function table(titles, rows) {
  const cell = (value, at) => make("td", { "data-title": titles[at] }, value);
  return make(
    "table", {},
    make("thead", {}, make("tr", {}, titles.map((title) => make("th", {}, title)))),
    make("tbody", {}, rows.map((row) => make("tr", {}, row.map(cell)))),
  );
}

export function bar(parts, whole) {
  return make("div", { class: "bar" }, Object.entries(parts).map(([kind, amount]) => {
    const part = make("span", { class: kind });
    part.style.width = `${(100 * amount) / (whole || 1)}%`;
    return part;
  }));
}

export const legend = (names) =>
  make("p", { class: "legend" }, Object.entries(names).map(([kind, name]) => make("span", {}, make("i", { class: kind }), name)));

export const percent = (share) => (share === null ? "–" : `${Math.round(100 * share)}%`);

export function size(bytes) {
  const [unit, scale] = [["TB", 1e12], ["GB", 1e9], ["MB", 1e6], ["kB", 1e3]].find(([, one]) => Math.abs(bytes) >= 0.99995 * one) ?? [];
  return unit ? `${(bytes / scale).toFixed(1)} ${unit}` : `${bytes} B`;
}

export function duration(seconds) {
  const [unit, scale] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, one]) => seconds >= 2 * one) ?? ["s", 1];
  return `${Math.round(seconds / scale)} ${unit}`;
}

export function moment(seconds, span) {
  const parts = span > 2 * 86400 ? { month: "short", day: "numeric" } : { timeStyle: span > 600 ? "short" : "medium" };
  return new Date(1000 * seconds).toLocaleString([], parts);
}
