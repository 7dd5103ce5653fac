// Asks the server every second, and shows the page that the address names.

import { code, html, update } from "./dom.js";
import { hivePage } from "./hive.js";
import { absentJob, jobPage } from "./job.js";
import { barTip, paintLanes } from "./timeline.js";
import { ago, capital } from "./words.js";

const REFRESH_MS = 1000;
const PATIENCE_MS = 30000;

const find = (selector) => document.querySelector(selector);
const [main, dialog, tip] = ["main", "dialog", "#tip"].map(find);
const openJob = () => /^#job=([0-9a-f]{12})$/.exec(location.hash)?.[1];
const sentence = (text) => capital(text).replace(/\.?\s*$/, ".");
const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? code(part) : part));

let turn = 0;
let timer;
let draw = () => {};

function takeToken() {
  const token = new URLSearchParams(location.search).get("token");
  if (token === null) return;
  localStorage.setItem("hive-token", token);
  history.replaceState(null, "", `/${location.hash}`);
}

/** Resolves to {body}, or to {status, problem}. The status is 0 when the server did not answer. */
async function ask(path, method = "GET") {
  try {
    const headers = { authorization: `Bearer ${localStorage.getItem("hive-token")}` };
    const response = await fetch(`/_/${path}`, { method, headers, signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) return { status: response.status, problem: sentence(await response.text() || "no answer") };
    return { body: response.status === 204 ? {} : await response.json() };
  } catch {
    return { status: 0, problem: "The dashboard’s server is not answering." };
  }
}

function showConnection({ body: hive, status, problem }) {
  let [word, headline, advice] = ["Live", "", ""];
  if (status === 401) {
    [word, headline, advice] = ["Signed out", "The token has changed.", "Open the address that `hive dashboard` printed."];
  } else if (!hive) {
    [word, headline, advice] = ["Offline", problem, "Is `hive dashboard` still running? This page keeps trying."];
  } else if (hive.outage) {
    [word, headline] = ["No overlord", "No overlord is within reach."];
    advice = hive.age === null ? sentence(hive.outage) : "This is the hive as last seen. The page carries on when one is back.";
  }
  const age = hive?.outage && hive.age !== null && html("span", { "aria-hidden": "true" }, ` · last seen ${ago(hive.age)}`);
  document.body.classList.toggle("stale", Boolean(headline));
  update(find("#status"), [html("span", {}, word, age)]);
  update(find("#banner"), [headline && html("p", {}, html("b", {}, headline), " ", withCode(advice))]);
}

function show(title, page) {
  document.title = title;
  draw = () => {
    const log = find("#log");
    const following = !log || log.scrollHeight - log.scrollTop - log.clientHeight < 8;
    update(main, page());
    paintLanes();
    if (following) find("#log")?.scrollTo(0, find("#log").scrollHeight);
  };
  draw();
}

async function refresh() {
  clearTimeout(timer);
  const [mine, id] = [++turn, openJob()];
  const [hive, job] = await Promise.all([ask("hive"), id && ask(`jobs/${id}`)]);
  if (mine !== turn) return;
  const reading = job?.body && !job.body.current;
  if (!document.hidden) timer = setTimeout(refresh, reading ? REFRESH_MS / 3 : REFRESH_MS);
  showConnection(hive);
  if (!hive.body) return;
  if (!id) show("Hive", () => hivePage(hive.body));
  else if (job.body) show(`${job.body.job.title} · Hive`, () => jobPage(job.body));
  else show("Hive", () => absentJob(id, job.problem));
}

async function cancelJob() {
  find("#confirm").disabled = true;
  const { problem } = await ask(`jobs/${openJob()}/cancel`, "POST");
  find("#confirm").disabled = false;
  find("#refusal").textContent = problem ?? "";
  if (!problem) dialog.close();
  refresh();
}

function showTip({ target, offsetX, offsetY, clientX, clientY }) {
  const text = target.dataset?.lane ? barTip(target, offsetX, offsetY) : target.closest?.("[data-tip]")?.dataset.tip;
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  tip.style.left = `${Math.max(4, Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${clientY + tip.offsetHeight + 24 > innerHeight ? clientY - tip.offsetHeight - 10 : clientY + 16}px`;
}

main.addEventListener("click", ({ target }) => {
  if (target.id !== "cancel") return;
  find("#refusal").textContent = "";
  dialog.showModal();
});
find("#keep").addEventListener("click", () => dialog.close());
find("#confirm").addEventListener("click", cancelJob);
addEventListener("hashchange", () => {
  dialog.close();
  tip.hidden = true;
  show("Hive", () => []);
  main.focus({ preventScroll: true });
  refresh();
});
addEventListener("pointermove", showTip);
addEventListener("scroll", () => (tip.hidden = true));
addEventListener("resize", () => draw());
document.addEventListener("visibilitychange", refresh);

takeToken();
refresh();
