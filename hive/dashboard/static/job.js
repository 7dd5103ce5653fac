// One job's page.

import { card, code, empty, figure, html } from "./dom.js";
import { badge, elapsed, progressBar, total } from "./progress.js";
import { runningCard } from "./running.js";
import { timelineCard } from "./timeline.js";
import { ago, bytes, capital, number, plain, span } from "./words.js";

const back = () => html("a", { id: "back", class: "back", href: "#" }, "← The hive");

export const absentJob = (id, why) => [back(), card("absent", `Job ${id}`, "", empty(why))];

export function jobPage(detail) {
  const { job, clock } = detail;
  const seconds = elapsed(job, clock);
  return [
    back(),
    heading(detail),
    html("dl", { class: "figures" },
      figure("Succeeded", number(job.succeeded), `of ${total(job)}`),
      figure("Failed", number(job.failed), "", job.failed > 0 && "bad"),
      figure("Subtasks", number(job.subtasks), "finished"),
      figure(job.word === "queued" ? "Queued for" : job.state === "running" ? "Running for" : "Took", span(seconds)),
      taskFigures(job.figures)),
    timelineCard(detail, seconds),
    html("div", { class: "stack" }, failuresCard(detail)),
    html("div", { class: "stack" }, job.state === "running" && runningCard(detail.running)),
    outputCard(detail),
  ];
}

function taskFigures({ tasks, seconds, longest, peak_memory: memory }) {
  return [
    figure(tasks > 1 ? "Mean task" : "Task", tasks ? span(seconds / tasks) : "–", tasks > 1 && longest > 0 && `longest ${span(longest)}`),
    figure("Most memory in a task", memory ? bytes(memory) : "–"),
  ];
}

function heading({ job, clock, current, notices }) {
  const facts = [`submitted ${ago(clock - job.created)}${job.owner && ` by ${job.owner}`}`, `stored on ${job.holders.join(", ")}`];
  if (job.round) facts.push(job.round === 1 ? "retried once" : `retried ${job.round} times`);
  if (job.withdrawn) facts.push(`${number(job.withdrawn)} cancelled by its program`);
  const running = job.state === "running";
  const remarks = [!current && "Still reading this job’s history…", job.why && `${capital(job.why)}.`, ...notices];
  return html("section", { id: "job", class: "card" },
    html("div", { class: "heading" },
      html("h1", {}, job.title || job.job, " ", badge(job)),
      running && html("button", { id: "cancel", class: "danger" }, "Cancel job")),
    html("p", { class: "muted" }, html("span", { class: "name" }, job.job), ` · ${facts.join(" · ")}`),
    progressBar(job),
    remarks.filter(Boolean).map((text) => html("p", { class: "remark" }, text)));
}

function failuresCard({ job, failures }) {
  if (!failures.length) return null;
  const note = job.failed > failures.length && [`The first ${failures.length} of ${number(job.failed)}; `, code("hive result"), " has them all"];
  return card("failures", "Failures", note, html("div", { class: "scroll" }, failures.map((failure, index) =>
    html("details", { id: `failure-${index}`, open: index === 0 && "" },
      html("summary", {},
        html("span", { class: "name" }, failure.name),
        html("span", { class: "why" }, html("b", { class: "bad" }, failure.type), " ", plain(failure.message)),
        html("span", { class: "muted wide" }, failure.drone, failure.attempt > 1 && ` · attempt ${failure.attempt}`)),
      html("pre", {}, plain(failure.traceback || failure.message) || "No traceback.")))));
}

function outputCard({ job, output, output_cut: cut, current }) {
  const note = cut && ["Only the end; ", code(`hive logs ${job.job}`), " has it all"];
  const pieces = output.map(([name, stream, text]) =>
    html("div", { class: stream === 2 ? "piece stderr" : "piece" },
      html("span", { class: "muted", "data-tip": name }, stream === 2 && "stderr of ", name),
      html("pre", {}, plain(text).replace(/\n$/, ""))));
  return card("output", "Output", note, pieces.length
    ? html("div", { id: "log", class: "scroll", tabindex: 0, role: "group", "aria-label": "Output" }, pieces)
    : empty(current ? "Its tasks have printed nothing." : "Reading…"));
}
