// The front page: the whole hive.

import { chart } from "./chart.js";
import { card, code, empty, figure, html, meter, table } from "./dom.js";
import { badge, elapsed, progressBar, tally } from "./progress.js";
import { ring } from "./ring.js";
import { runningCard } from "./running.js";
import { ago, bytes, capital, compact, count, number, span, sum } from "./words.js";

const SMOOTHING = 5;
const CHANGES = { joined: "joined", gone: "is gone", back: "is back" };

const present = (nodes) => nodes.filter((node) => !node.gone);

export function hivePage(hive) {
  const rates = smooth(hive.samples);
  return [
    html("h1", { class: "unseen" }, "The hive"),
    figures(hive, rates.at(-1)?.[1]),
    html("div", { class: "columns" }, ringCard(hive), html("div", { class: "stack" }, charts(hive, rates))),
    jobsCard(hive),
    runningCard(hive.running, hive.jobs),
    dronesCard(hive),
    html("div", { class: "columns" }, overlordsCard(hive), changesCard(hive)),
  ];
}

/** Tasks of a few seconds end in bursts, which would hide the trend. */
function smooth(samples) {
  return samples.map(([age, rate], index) => {
    const recent = samples.slice(Math.max(0, index + 1 - SMOOTHING), index + 1).filter((sample) => sample[1] !== null);
    return [age, rate === null ? null : sum(recent, (sample) => sample[1]) / recent.length];
  });
}

function figures(hive, rate) {
  const [overlords, drones] = [present(hive.overlords), present(hive.drones)];
  const headcount = (label, all, live) => {
    const gone = all.length - live.length;
    return figure(label, number(live.length), gone > 0 && `${number(gone)} gone`, gone > 0 && "loss");
  };
  const queued = sum(overlords, (overlord) => overlord.queued);
  return html("dl", { class: "figures" },
    figure("Throughput", rate == null ? "–" : compact(rate), "tasks/s"),
    figure("Busy slots", number(sum(drones, (drone) => drone.busy)), `of ${number(sum(drones, (drone) => drone.slots))}`),
    figure("Queued", queued < 1e5 ? number(queued) : compact(queued), queued === 1 ? "task" : "tasks"),
    figure("Jobs", number((hive.states.running ?? 0) + (hive.states.waiting ?? 0)), hive.states.queued ? `+ ${number(hive.states.queued)} queued` : "running"),
    headcount("Drones", hive.drones, drones),
    headcount("Overlords", hive.overlords, overlords));
}

const ringCard = (hive) =>
  card("ring", "Ring", hive.drones.length > 0 && "Each cell is a drone, and fills as it works",
    hive.overlords.length ? ring(hive.overlords, hive.drones)
      : empty("No ring yet. Start one with ", code("hive overlord"), "."));

function charts(hive, rates) {
  const busy = hive.samples.map(([age, rate, running]) => [age, rate === null ? null : running]);
  const slots = Math.max(0, ...hive.samples.map((sample) => sample[3]));
  return [
    card("throughput", "Throughput", "Tasks a second, as a moving average", chart("rate", "tasks/s", rates)),
    card("load", "Load", "Busy slots", chart("slots", "busy slots", busy, slots)),
  ];
}

function jobsCard({ jobs, states, clock }) {
  const all = sum(Object.values(states), (amount) => amount);
  const kinds = ["running", "waiting", "queued", "done", "incomplete", "failed", "cancelled"].filter((state) => states[state]);
  const note = kinds.map((state) => `${number(states[state])} ${state}`);
  if (all > jobs.length) note.push(`${number(jobs.length)} shown`);
  const columns = [["Job", "title"], ["Owner", "name whole wide"], ["State"], ["Progress", "progress"], ["Submitted", "number widest"], ["Time", "number wide"]];
  const rows = jobs.map((job) => [
    [html("a", { id: `job-${job.job}`, href: `#job=${job.job}` }, job.title || job.job), html("span", { class: "id muted" }, job.job),
      html("div", { class: "narrow name muted" }, job.owner)],
    html("span", { class: "muted" }, job.owner || "–"),
    badge(job),
    job.word === "queued" && job.why ? html("span", { class: "muted" }, capital(job.why))
      : [progressBar(job), html("span", { class: "muted" }, tally(job), job.why && ` · ${job.why}`)],
    ago(clock - job.created),
    span(elapsed(job, clock)),
  ]);
  return card("jobs", "Jobs", note.join(" · "),
    jobs.length ? table("Jobs", columns, rows) : empty("No jobs yet. Start one with ", code("hive run SCRIPT"), "."));
}

const gone = () => html("span", { class: "badge failed" }, "gone");

function dronesCard({ drones }) {
  const columns = [["Drone", "name node"], ["Overlord", "name widest"], ["Slots", "busy"], ["CPU", "busy"], ["Memory", "busy"], ["Finished", "number wide"]];
  const rows = drones.map((drone) => [
    [drone.name,
      drone.has.map(([name, amount]) => html("span", { class: "badge" }, `${name}=${amount}`)),
      !drone.gone && drone.state !== "working" && html("span", { class: `badge ${drone.state}` }, drone.state),
      drone.trouble ? html("div", { class: "bad" }, drone.trouble) : !drone.gone && drone.reason && html("div", { class: "muted" }, drone.reason)],
    html("span", { class: "muted" }, drone.overlord),
    drone.gone ? gone() : [meter(["running", drone.busy / drone.slots]), `${drone.busy}/${drone.slots}`],
    ...machineLoad(drone),
    number(drone.finished),
  ]);
  return card("drones", "Drones", count(sum(present(drones), (drone) => drone.slots), "slot"),
    drones.length ? table("Drones", columns, rows)
      : empty("No drones yet. Start ", code("hive drone"), " on any machine that has the key."));
}

/** Of the whole machine, whoever is using it. */
function machineLoad({ gone, load: { cpu, cores, memory, total_memory: total } }) {
  if (gone || !total) return [0, 1].map(() => html("span", { class: "muted" }, "–"));
  return [
    [meter(["machine", cpu / cores]), cpu.toFixed(1), html("span", { class: "muted wide" }, ` of ${count(cores, "core")}`)],
    [meter(["machine", memory / total]), bytes(memory), html("span", { class: "muted wide" }, ` of ${bytes(total)}`)],
  ];
}

function overlordsCard({ overlords }) {
  const columns = [["Overlord", "name"], ["Address", "name wide"], ["Jobs", "number"], ["Queued", "number"]];
  const rows = overlords.map((overlord) => [
    [overlord.name, overlord.retiring && html("span", { class: "badge" }, "retiring")],
    html("span", { class: "muted" }, overlord.address),
    overlord.gone ? "" : number(overlord.jobs),
    overlord.gone ? gone() : number(overlord.queued),
  ]);
  return card("overlords", "Overlords", "", rows.length ? table("Overlords", columns, rows) : empty("None has answered yet."));
}

function changesCard({ changes }) {
  const rows = changes.map(([age, kind, name, change]) => [
    [`${kind} `, html("span", { class: "name" }, name), " ", html("span", { class: change === "gone" && "bad" }, CHANGES[change])],
    ago(age),
  ]);
  return card("changes", "Comings and goings", "",
    rows.length ? table("Changes", [["Change"], ["When", "number"]], rows) : empty("None since the dashboard started."));
}
