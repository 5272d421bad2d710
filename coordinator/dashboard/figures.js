// The two pictures.

import { legend, make, moment, note, percent } from "./text.js";

const WIDTH = 480, HEIGHT = 240;
const MOST_LABELLED = 40;

const picture = (label, parts) => make("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label }, parts);

export function failureChart(steps) {
  if (!steps.length) return [note("No request has reached its deadline yet.")];
  const first = steps[0].at_s, span = steps.at(-1).at_s - first;
  const x = (at) => 66 + (span ? (at - first) / span : 0.5) * (WIDTH - 78), y = (share) => 14 + (1 - share) * (HEIGHT - 40);
  const parts = [0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
    make("line", { class: "grid", x1: 60, x2: WIDTH, y1: y(share), y2: y(share) }),
    make("text", { x: 54, y: y(share) + 4, "text-anchor": "end" }, percent(share)),
  ]);
  for (const [at, anchor] of span ? [[first, "start"], [first + span, "end"]] : [[first, "middle"]]) {
    parts.push(make("text", { x: x(at), y: HEIGHT - 6, "text-anchor": anchor }, moment(at, span)));
  }
  for (const kind of ["predicted", "measured"]) {
    const known = steps.filter((step) => step[kind] !== null);
    parts.push(make("polyline", { class: kind, points: known.map((step) => `${x(step.at_s)},${y(step[kind])}`).join(" ") }));
    for (const step of known) {
      const title = make("title", {}, `${kind} ${percent(step[kind])}, over ${step.requests} requests`);
      parts.push(make("circle", { class: kind, cx: x(step.at_s), cy: y(step[kind]), r: 3 }, title));
    }
  }
  const isPredicted = steps.some((step) => step.predicted !== null);
  const key = isPredicted ? [legend({ measured: "measured", predicted: "predicted, once every planned copy is in place" })] : [];
  return [picture("The share that came over the internet, over time", parts), ...key];
}

// Linked devices pull together and all push apart. It starts from a ring, so the same fleet gets the same picture.
function layOut(ids, links) {
  const spots = new Map(ids.map((id, at) => [id, [Math.cos((6.283 * at) / ids.length), Math.sin((6.283 * at) / ids.length)]]));
  const all = [...spots.values()], apart = 1.6 / Math.sqrt(ids.length), most = Math.max(...links.map((link) => link[2]));
  for (let heat = 0.1; heat > 0.001; heat *= 0.97) {
    const moves = new Map(all.map((spot) => [spot, [-0.6 * spot[0], -1.5 * spot[1]]]));
    const push = (one, other, strength) => [0, 1].forEach((axis) => (moves.get(one)[axis] += strength * (one[axis] - other[axis])));
    const gap = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]) + 0.01;
    for (const one of all) for (const other of all) push(one, other, (apart / gap(one, other)) ** 2);
    for (const [a, b, ticks] of links) {
      const one = spots.get(a), other = spots.get(b), pull = (-gap(one, other) / apart) * Math.sqrt(ticks / most);
      push(one, other, pull);
      push(other, one, pull);
    }
    for (const [spot, move] of moves) {
      const scale = Math.min(1, heat / (Math.hypot(...move) + 1e-9));
      [0, 1].forEach((axis) => (spot[axis] += scale * move[axis]));
    }
  }
  [[0, 50, WIDTH - 100], [1, 26, HEIGHT - 38]].forEach(([axis, margin, room]) => {
    const low = Math.min(...all.map((spot) => spot[axis])), range = Math.max(...all.map((spot) => spot[axis])) - low;
    for (const spot of all) spot[axis] = margin + room * (range > 0.1 ? (spot[axis] - low) / range : 0.5);
  });
  return spots;
}

export function contactGraph(devices, links) {
  if (!links.length) return [note("No two devices have met yet.")];
  const linked = new Set(links.flat());
  const drawn = devices.filter((device) => linked.has(device.id) || devices.length <= MOST_LABELLED);
  const spots = layOut(drawn.map((device) => device.id), links), most = Math.max(8, ...links.map((link) => link[2]));
  const near = new Map(drawn.map((device) => [device.id, device.online ? device.health?.peers ?? [] : []]));
  const parts = links.map(([a, b, ticks]) => {
    const [x1, y1] = spots.get(a), [x2, y2] = spots.get(b);
    return make("line", { class: near.get(a).includes(b) ? "link now" : "link", x1, y1, x2, y2, "stroke-width": 1 + (4 * ticks) / most });
  });
  for (const device of drawn) {
    const [x, y] = spots.get(device.id), look = { class: device.online ? "node" : "node offline" };
    const title = make("title", {}, `${device.label}: ${device.kind}, ${device.online ? "online" : "offline"}`);
    parts.push(device.kind === "person"
      ? make("circle", { ...look, cx: x, cy: y, r: 6 }, title)
      : make("rect", { ...look, x: x - 6, y: y - 6, width: 12, height: 12 }, title));
    if (drawn.length <= MOST_LABELLED) parts.push(make("text", { x, y: y - 11 }, [...device.label].slice(0, 14).join("")));
  }
  return [picture("The contact graph", parts)];
}
