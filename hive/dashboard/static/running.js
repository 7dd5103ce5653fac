// The tasks that are running now, as `hive top` lists them.

import { card, empty, html, meter, table } from "./dom.js";
import { bytes, compact, count, number, span } from "./words.js";

const muted = (...words) => html("span", { class: "muted" }, words);
const steps = ({ progress }) => progress.map(compact).join(" of ");

/** With `jobs`, the tasks may be of any job, and each says which and whose. */
export function runningCard(running, jobs) {
  const { tasks, more, silent } = running ?? { tasks: [], more: 0, silent: [] };
  const titles = new Map(jobs?.map((job) => [job.job, job.title]));
  const reported = tasks.some((task) => task.progress);
  const columns = [
    ["Input", "input"],
    ...(reported ? [["Progress", "busy wide"]] : []),
    ...(jobs ? [["Job", "clipped widest"], ["Owner", "name whole wide"]] : []),
    ["Drone", "name whole wide"], ["Time", "number"], ["CPU", "number"], ["Memory", "number"],
  ];
  const rows = tasks.map((task) => [
    [html("span", { class: "name" }, task.label), remarks(task)],
    ...(reported ? [task.progress && [meter(["running", task.progress[0] / task.progress[1]]), muted(steps(task))]] : []),
    ...(jobs ? [html("a", { href: `#job=${task.job}` }, titles.get(task.job) || task.job), muted(task.owner || "–")] : []),
    muted(task.drone),
    task.seconds < 1 ? "<1 s" : span(Math.round(task.seconds)),
    task.memory ? task.cpu.toFixed(1) : muted("–"),
    task.memory ? bytes(task.memory) : muted("–"),
  ]);
  const note = [
    tasks.length > 0 && count(tasks.length + more, "task"),
    more > 0 && `${number(tasks.length)} shown`,
    silent.length > 0 && `no answer from ${silent.join(", ")}`,
  ];
  return card("running", "Running now", note.filter(Boolean).join(" · "),
    rows.length ? table("Running tasks", columns, rows) : empty(running ? "No task is running." : "Asking the drones…"));
}

function remarks({ state, attempt, progress }) {
  return [
    state !== "running" && html("span", { class: `badge ${state}` }, state),
    attempt > 1 && html("span", { class: "badge" }, `attempt ${attempt}`),
    progress && html("div", { class: "narrow muted" }, steps({ progress })),
  ];
}
