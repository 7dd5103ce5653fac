// A job's tasks over time, with a lane for each drone. Lanes are canvases: there can be 30,000 bars.

import { card, empty, html } from "./dom.js";
import { count, number, span } from "./words.js";

const STEPS = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200, 86400];
const ROWS = 16;
const SLACK = 0.02; // reports arrive a little unevenly, which is no sign of tasks overlapping

let drawn = { lanes: [], length: 1, ticks: [] };

export function timelineCard({ timeline, running: listed, current }, elapsed) {
  const running = (listed?.tasks ?? []).filter((task) => !task.subtask || task.state !== "waiting");
  const lanes = arrange(timeline, running, elapsed);
  const length = Math.max(elapsed, 0.01, ...lanes.map((lane) => Math.max(0, ...lane.bars.map((bar) => bar.end))));
  const most = innerWidth < 720 ? 3 : 9;
  const step = STEPS.find((seconds) => length / seconds <= most) ?? 86400 * Math.ceil(length / most / 86400);
  const ticks = Array.from({ length: Math.ceil((0.95 * length) / step) }, (_, index) => index * step);
  drawn = { lanes, length, ticks };
  const note = timeline.slice
    ? `Too many tasks to draw singly: work done in each ${span(timeline.slice)}`
    : "Each bar ends when it was reported; a batch of short tasks is one bar";
  if (!lanes.length) return card("timeline", "Timeline", "", empty(current ? "No task has run yet." : "Reading…"));
  const key = (kind, word) => html("span", {}, html("i", { class: kind }), word);
  return card("timeline", "Timeline", note,
    html("div", { class: "lanes" }, lanes.map((lane, index) => laneRow(lane, index, lanes.length))),
    html("div", { class: "lane", "aria-hidden": "true" }, html("div", { class: "spacer" }),
      html("div", { class: "ticks" }, ticks.map((at) => html("span", { style: `left:${(100 * at) / length}%` }, span(at))))),
    html("div", { class: "legend muted" }, key("running", "finished"), key("failures", "has a failure"),
      running.length > 0 && !timeline.slice && key("pending", "running")));
}

function laneRow(lane, index, lanes) {
  const height = Math.min(lanes > 16 ? 24 : 80, Math.max(lanes > 16 ? 16 : 26, lane.rows * 11));
  const words = `${count(lane.tasks, "task")}, ${span(lane.seconds)}${lane.failed ? `, ${number(lane.failed)} failed` : ""}`;
  return html("div", { class: "lane" },
    html("div", { class: "label" }, html("span", { class: "name" }, lane.drone), lanes <= 16 && html("span", { class: "muted" }, words)),
    html("canvas", { "data-lane": index, role: "img", "aria-label": `${lane.drone}: ${words}`, style: `height:${height}px` }));
}

function arrange({ lanes, slice }, running, elapsed) {
  const found = new Map(lanes.map((lane) => [lane.drone, {
    ...lane,
    bars: lane.bars.map(([start, end, seconds, tasks, failed, name]) => ({ start, end, seconds, tasks, failed, name, row: 0 })),
  }]));
  for (const { drone, label: name, seconds } of slice ? [] : running) {
    if (!found.has(drone)) found.set(drone, { drone, seconds: 0, tasks: 0, failed: 0, bars: [] });
    found.get(drone).bars.push({ start: Math.max(0, elapsed - seconds), end: elapsed, seconds, name, running: true });
  }
  const all = [...found.values()].sort((a, b) => (a.drone < b.drone ? -1 : 1));
  const peak = slice && Math.max(1e-9, ...all.map((lane) => Math.max(0, ...lane.bars.map((bar) => bar.seconds))));
  return all.map((lane) => ({ ...lane, peak, rows: slice ? 3 : stack(lane.bars) }));
}

/** Gives bars that overlap rows of their own, and returns how many rows that took. */
function stack(bars) {
  const ends = [];
  for (const bar of bars.sort((a, b) => a.start - b.start)) {
    bar.row = ends.findIndex((end) => end <= bar.start + SLACK);
    if (bar.row < 0) bar.row = ends.length < ROWS ? ends.length : ends.indexOf(Math.min(...ends));
    ends[bar.row] = Math.max(ends[bar.row] ?? 0, bar.end);
  }
  return Math.max(1, ends.length);
}

function place(lane, bar, canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const x = Math.min(width - 2, (width * bar.start) / drawn.length);
  const long = (width * (bar.end - bar.start)) / drawn.length;
  if (lane.peak) {
    const tall = Math.max(2, ((height - 1) * bar.seconds) / lane.peak);
    return [x, height - tall, Math.max(1, long - (long > 3 ? 1 : 0)), tall];
  }
  const row = height / lane.rows;
  return [x, bar.row * row + 0.5, Math.max(2, long - 1), Math.max(1, row - 1)];
}

export function paintLanes() {
  const style = getComputedStyle(document.body);
  const [honey, pale, bad, line] = ["--honey", "--pale", "--bad", "--line"].map((name) => style.getPropertyValue(name));
  for (const canvas of document.querySelectorAll("canvas[data-lane]")) {
    const lane = drawn.lanes[canvas.dataset.lane];
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = line;
    for (const at of drawn.ticks) pen.fillRect(Math.round((canvas.clientWidth * at) / drawn.length), 0, 1, canvas.clientHeight);
    // Failures go on top, so that a neighbour cannot hide them.
    for (const bar of [...lane.bars].sort((a, b) => Boolean(a.failed) - Boolean(b.failed))) {
      pen.fillStyle = bar.failed ? bad : bar.running ? pale : honey;
      pen.beginPath();
      pen.roundRect(...place(lane, bar, canvas), lane.peak ? 0 : 2);
      pen.fill();
    }
  }
}

export function barTip(canvas, left, top) {
  const lane = drawn.lanes[canvas.dataset.lane];
  const bar = lane.bars.findLast((each) => {
    const [x, y, width, height] = place(lane, each, canvas);
    return left >= x - 1 && left <= x + width + 1 && (lane.peak || (top >= y && top <= y + height + 1));
  });
  if (!bar) return "";
  if (bar.running) return `${bar.name}\nrunning for ${span(bar.seconds)}`;
  if (bar.name) return `${bar.name}\n${bar.failed ? "failed after" : "took"} ${span(bar.seconds)}`;
  const failed = bar.failed ? `, ${number(bar.failed)} failed` : "";
  return `${count(bar.tasks, "task")} reported${failed}\n${lane.peak ? "about " : ""}${span(bar.seconds)} of work`;
}
