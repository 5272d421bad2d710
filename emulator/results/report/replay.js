"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const find = (selector) => document.querySelector(`#replay ${selector}`);
const [choice, button, slider] = ["select", "button", "input"].map(find);
const spots = data.nodes.map(([, x, y]) => [20 + x * 600, 24 + y * 400]);
const STEPS = Number(slider.max);
const FRAME_MS = 40;
const STEPS_A_FRAME = 4;
let timer = null;

function shape(name, attributes, text) {
  const element = document.createElementNS(find("svg").namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  return element;
}

function link(from, to) {
  return shape("line", { x1: spots[from][0], y1: spots[from][1], x2: spots[to][0], y2: spots[to][1] });
}

function showDuration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function roles(story, now) {
  const found = new Map(story.seeds.map((node) => [node, "seed"]));
  for (const [at, node] of story.relays) if (at <= now) found.set(node, "asked");
  for (const [at, , node] of story.hops) if (at <= now) found.set(node, "carrying");
  return found.set(story.subscriber, "subscriber");
}

function arrowhead([, giver, taker]) {
  const [[fromX, fromY], [x, y]] = [spots[giver], spots[taker]];
  const share = 13 / (Math.hypot(x - fromX, y - fromY) || 1);
  return [x + (fromX - x) * share, y + (fromY - y) * share];
}

function overlap(one, other) {
  return one.x < other.x + other.width && other.x < one.x + one.width
    && one.y < other.y + other.height && other.y < one.y + one.height;
}

// Each name takes the first free place around its node. With none, only the node's tooltip names it.
function drawNames(named, marked) {
  const { width, height } = find("svg").viewBox.baseVal;
  const dots = marked.map(([x, y]) => ({ x: x - 6, y: y - 6, width: 12, height: 12 }));
  const taken = [];
  find("#names").replaceChildren();
  for (const node of named) {
    const [x, y] = spots[node];
    const label = find("#names").appendChild(shape("text", { x: 0, y: 0 }, data.nodes[node][0]));
    const box = label.getBBox();
    const aside = box.width / 2 + 10;
    const free = [[0, -11], [0, 20], [aside, 4], [-aside, 4], [aside, -11], [-aside, -11], [aside, 20], [-aside, 20]]
      .map(([dx, dy]) => ({ x: x + dx + box.x, y: y + dy + box.y, width: box.width, height: box.height }))
      .filter((one) => one.x >= 0 && one.y >= 0 && one.x + one.width <= width && one.y + one.height <= height)
      .filter((one) => !taken.some((other) => overlap(one, other)));
    const place = free.find((one) => !dots.some((dot) => overlap(one, dot))) ?? free[0];
    if (place) {
      taken.push(place);
      label.setAttribute("x", place.x - box.x);
      label.setAttribute("y", place.y - box.y);
    } else label.remove();
  }
}

function draw() {
  const story = data.stories[choice.value];
  const now = story.lasts * (slider.value / STEPS);
  // A contact that falls between two frames is shown in the later one.
  const [from, to] = [story.opened + now - (story.lasts * STEPS_A_FRAME) / STEPS, story.opened + now];
  const contacts = data.contacts.filter(([start, end]) => start <= to + 1 && end >= from - 1);
  const hops = story.hops.filter(([at, giver]) => at <= now && giver !== null);
  const role = roles(story, now);
  const named = new Set([story.subscriber, ...hops.flatMap(([, giver, taker]) => [giver, taker])]);
  find("#contacts").replaceChildren(...contacts.map(([, , one, other]) => link(one, other)));
  find("#hops").replaceChildren(...hops.map(([, giver, taker]) => link(giver, taker)));
  find("#nodes").replaceChildren(...spots.map(([cx, cy], node) => {
    const circle = shape("circle", { cx, cy, r: role.has(node) ? 7 : 4, class: role.get(node) ?? "other" });
    circle.append(shape("title", {}, data.nodes[node][0]));
    return circle;
  }));
  drawNames(named, [...[...role.keys()].map((node) => spots[node]), ...hops.map(arrowhead)]);
  find("ol").replaceChildren(...story.lines.map(([at, text]) => {
    const [item, time] = [document.createElement("li"), document.createElement("b")];
    time.textContent = showDuration(at);
    item.append(time, text);
    item.className = at > now ? "later" : "";
    return item;
  }));
  find("#outcome").textContent = story.outcome;
  find("#outcome").className = now < story.lasts ? "later" : "";
  find("output").textContent = showDuration(now);
}

function pause() {
  clearInterval(timer);
  timer = null;
  button.textContent = "Play";
}

function play() {
  if (Number(slider.value) === STEPS) slider.value = 0;
  button.textContent = "Pause";
  timer = setInterval(() => {
    slider.value = Number(slider.value) + STEPS_A_FRAME;
    if (Number(slider.value) === STEPS) pause();
    draw();
  }, FRAME_MS);
}

choice.append(...data.stories.map((story, at) => new Option(story.title, at)));
choice.onchange = slider.oninput = () => { pause(); draw(); };
button.onclick = () => (timer ? pause() : play());
find("#hidden").hidden = !data.hidden;
document.getElementById("replay").hidden = !data.stories.length;
if (data.stories.length) draw();
