// How far a job has come, for its row in the list and for its own page.

import { html, meter } from "./dom.js";
import { count, number } from "./words.js";

export const badge = ({ word }) => html("span", { class: `badge ${word}` }, word);

export function progressBar(job) {
  // A job of one task has no fraction to show until it is over.
  if (job.word === "running" && job.total <= 1) return meter(["striped", 1]);
  return meter([job.state, job.succeeded / job.total], ["failures", job.failed / job.total]);
}

export const total = (job) => `${number(job.total)}${job.sealed ? "" : "+"}`;

export function tally(job) {
  const roots = `${number(job.succeeded + job.failed + job.withdrawn)} of ${total(job)}`;
  return [
    job.total === 1 && job.subtasks ? count(job.subtasks, "subtask") : roots,
    job.failed > 0 && [" · ", html("span", { class: "bad number" }, `${number(job.failed)} failed`)],
    job.withdrawn > 0 && ` · ${number(job.withdrawn)} cancelled`,
    job.running > 0 && ` · ${number(job.running)}\u00a0running`,
  ];
}

export const elapsed = (job, clock) =>
  Math.max(0, (job.state === "running" ? Math.max(clock, job.updated) : job.updated) - job.created);
