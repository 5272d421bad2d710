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
  find("#names").replaceChildren(
    ...[...named].map((node) => shape("text", { x: spots[node][0], y: spots[node][1] - 11 }, data.nodes[node][0])),
  );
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
