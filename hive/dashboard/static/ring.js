// The ring of overlords, each with its drones as hexagons outside it.

import { svg } from "./dom.js";
import { compact, count, number, sum } from "./words.js";

const BOX = { width: 132, height: 44 };
const DRONES_DRAWN = 1024;
const TURN = 2 * Math.PI;

const polar = (radius, angle) => ({ x: radius * Math.cos(angle), y: radius * Math.sin(angle) });
const distance = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
const shift = ({ x, y }) => `translate(${x.toFixed(1)} ${y.toFixed(1)})`;

/** A name is a host's and a random suffix, and it is the host that people know. */
function shorten(name) {
  const host = name.length > 16 ? name.replace(/-[0-9a-f]+$/, "") : name;
  return host.length > 16 ? `${host.slice(0, 9)}…${host.slice(-6)}` : host;
}

export function ring(overlords, drones) {
  const radius = Math.max(122, overlords.length * 22);
  const size = drones.length > 24 ? 20 : 24;
  const drawn = drones.slice(0, DRONES_DRAWN);
  const positions = overlords.map((overlord, index) => {
    const angle = TURN * (index / overlords.length - (overlords.length === 2 ? 0.5 : 0.25));
    const own = drawn.filter((drone) => drone.overlord === overlord.name);
    return { overlord, angle, own, ...polar(radius, angle) };
  });
  for (const position of positions) position.cells = cellPlaces(position, positions, radius, size);
  const live = drones.filter((drone) => !drone.gone);
  const alive = positions.filter((position) => !position.overlord.gone);
  const label = `A ring of ${count(alive.length, "overlord")} with ${count(live.length, "drone")}`;
  return svg("svg", { class: radius > 140 || drones.length > 32 ? "ring crowded" : "ring", viewBox: bounds(positions, radius, size), role: "img", "aria-label": label },
    svg("circle", { class: "track", r: radius }),
    svg("g", {}, positions.map((position) => arrow(radius, position.angle + TURN / positions.length / 2))),
    svg("g", {}, positions.filter((position) => position.own.length).map(({ x, y, cells }) =>
      svg("line", { class: "stalk", x1: x, y1: y, x2: cells[0].x, y2: cells[0].y }))),
    centre(live),
    svg("g", {}, positions.map((position) => position.own.map((drone, index) => cell(drone, position.cells[index], size)))),
    svg("g", {}, positions.map(box)));
}

/** The places of an overlord's drones: the nearest cells of a hexagonal grid, in its own sector. */
function cellPlaces(position, positions, radius, size) {
  const pitch = size * Math.sqrt(3) + 3;
  const reach = (Math.abs(Math.cos(position.angle)) * BOX.width + Math.abs(Math.sin(position.angle)) * BOX.height) / 2;
  const root = polar(radius + reach + size + 16, position.angle);
  const middle = polar(Math.hypot(root.x, root.y) + pitch * Math.min(0.6, position.own.length / 10), position.angle);
  const free = (place) =>
    Math.hypot(place.x, place.y) > radius + size + 8 &&
    positions.every((other) =>
      (Math.abs(place.x - other.x) > BOX.width / 2 + size + 4 || Math.abs(place.y - other.y) > BOX.height / 2 + size + 4) &&
      (other === position || distance(place, other) ** 2 - distance(place, position) ** 2 > 1.2 * pitch * distance(position, other)));
  const places = [];
  for (let extent = 4; places.length < position.own.length; extent *= 2) {
    places.length = 0;
    for (let row = -extent; row <= extent; row++) {
      for (let column = -extent; column <= extent; column++) {
        const place = { x: root.x + pitch * (column + (row & 1) / 2), y: root.y + pitch * row * Math.sqrt(0.75) };
        if (distance(place, root) < 0.8 * extent * pitch && free(place)) places.push(place);
      }
    }
  }
  return places
    .sort((a, b) => distance(a, middle) - distance(b, middle))
    .slice(0, position.own.length)
    .sort((a, b) => distance(a, position) - distance(b, position));
}

function bounds(positions, radius, size) {
  const cells = positions.flatMap((position) => position.cells);
  const extent = (axis, half, least) => {
    const edges = [-radius, radius,
      ...positions.flatMap((position) => [position[axis] - half, position[axis] + half]),
      ...cells.flatMap((place) => [place[axis] - size, place[axis] + size])];
    // Mirrored sideways, so that the ring stays put while drones come and go.
    if (axis === "x") edges.push(...edges.map((edge) => -edge));
    const [low, high] = [Math.min(...edges), Math.max(...edges)];
    const length = Math.max(least, high - low + 20);
    return [(low + high - length) / 2, length];
  };
  const [[left, width], [top, height]] = [extent("x", BOX.width / 2, 420), extent("y", BOX.height / 2, 400)];
  return [left, top, width, height].map(Math.round).join(" ");
}

const arrow = (radius, angle) =>
  svg("path", {
    class: "arrow", d: "M-5 -4L0 3L5 -4",
    transform: `${shift(polar(radius, angle))} rotate(${(angle * 360) / TURN})`,
  });

function centre(drones) {
  const slots = sum(drones, (drone) => drone.slots);
  const share = Math.min(100, (100 * sum(drones, (drone) => drone.busy)) / slots);
  return svg("g", {},
    svg("text", { class: "load", y: 4 }, slots ? `${Math.round(share)}%` : "–"),
    svg("text", { class: "small", y: 26 }, slots ? "of slots busy" : "no drones"));
}

function box({ overlord, own, x, y }) {
  const { name, gone, retiring, queued } = overlord;
  const state = gone ? "gone" : retiring ? "retiring" : `${compact(queued)} queued`;
  const facts = `${count(own.length, "drone")} · ${count(overlord.jobs, "job")} · ${number(queued)} queued`;
  const tip = `Overlord ${name}\n${overlord.address}\n${gone ? "gone" : facts}`;
  return svg("g", { class: `overlord${gone ? " gone" : ""}`, transform: shift({ x, y }), "data-tip": tip },
    svg("rect", { x: -BOX.width / 2, y: -BOX.height / 2, ...BOX, rx: 11 }),
    svg("text", { class: "name", y: -3 }, shorten(name)),
    svg("text", { class: "small", y: 13 }, state));
}

/** A hexagon that fills from the bottom as its slots are taken. */
function cell(drone, place, size) {
  const { gone, trouble, busy, slots, state, reason } = drone;
  const corners = [0, 1, 2, 3, 4, 5].map((corner) => polar(size, (TURN * (corner + 0.5)) / 6));
  const points = (list) => list.map(({ x, y }) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ");
  const load = gone || trouble ? 0 : Math.min(1, busy / slots);
  const level = size * (1 - 2 * load);
  const halfWidth = Math.sqrt(3) * Math.min(size / 2, size - Math.abs(level));
  const filled = corners.map(({ x, y }) => (y >= level ? { x, y } : { x: Math.sign(Math.round(x)) * halfWidth, y: level }));
  const rest = state === "working" ? "" : `${[state, reason].filter(Boolean).join(": ")}\n`;
  const facts = trouble || `${rest}${busy} of ${count(slots, "slot")} busy · ${number(drone.finished)} finished`;
  const classes = gone ? " gone" : trouble ? " troubled" : state !== "working" ? " resting" : load > 0.6 ? " busy" : "";
  return svg("g", { class: `drone${classes}`, transform: shift(place), "data-tip": `Drone ${drone.name}\n${gone ? "gone" : facts}` },
    svg("polygon", { class: "wax", points: points(corners) }),
    svg("polygon", { class: "honey", points: load ? points(filled) : "" }),
    svg("text", { y: 4 }, gone ? "✕" : trouble ? "!" : state === "paused" ? "II" : slots > 9 ? `${Math.round(100 * load)}%` : `${busy}/${slots}`));
}
