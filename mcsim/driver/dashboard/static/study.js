// The study's page: ask the driver for news every few seconds, and show it. page.py answers.

import { count, html, svg } from "./dom.js";
import { allPoints, arrange, commonPlaces } from "./layout.js";
import { marker, plotPanels } from "./plot.js";
import { estimateTable, failureTable } from "./table.js";

const POLL_MS = 2000;
const QUICK_POLL_MS = 400; // for the first few requests after the view has changed
const QUICK_POLLS = 4;
const TYPING_MS = 300;

const byId = (id) => document.getElementById(id);
const view = { summary: "", search: "", page: 0, stamp: "" }; // as `View` in page.py
const hiddenSeries = new Set();
const drawnFrom = new Map(); // by an element's id, the JSON of what it shows
let results = null;
let latest = { nodes: {} };
let requests = 0;
let quickPolls = QUICK_POLLS;
let timer;

async function poll() {
  clearTimeout(timer);
  if (document.hidden) return; // the driver computes nothing while nobody asks
  const request = ++requests;
  const data = await fetch(`study/data?${new URLSearchParams(view)}`)
    .then((response) => response.json()).catch(() => null);
  if (request !== requests) return; // the view has changed meanwhile
  timer = setTimeout(poll, quickPolls-- > 0 ? QUICK_POLL_MS : POLL_MS);
  latest = data ?? latest;
  showAlerts(latest, data !== null);
  if (data?.progress) show(data);
}

function changeView(changes, delay = 0) {
  Object.assign(view, changes, { stamp: "" });
  requests++;
  quickPolls = QUICK_POLLS;
  clearTimeout(timer);
  timer = setTimeout(poll, delay);
}

/** Fill an element, unless it shows the same already. The user's selection and focus then stay. */
function draw(id, source, makeChildren) {
  const json = JSON.stringify(source);
  if (drawnFrom.get(id) !== json) byId(id).replaceChildren(...makeChildren());
  drawnFrom.set(id, json);
}

function showAlerts(data, isConnected) {
  const alerts = [];
  if (!isConnected) {
    alerts.push(["plain", "The run has ended, or the tunnel is closed. These are the last numbers "
      + "that arrived. For the final ones, use mcsim tables."]);
  } else if (!data.progress) {
    alerts.push(["plain", "The run is starting, or is preparing its cells."]);
  }
  if (data.error) alerts.push(["bad", `The results cannot be read: ${data.error}`]);
  for (const [node, sentence] of Object.entries(data.nodes)) {
    alerts.push(["", sentence.includes(node) ? sentence : `${node}: ${sentence}`]);
  }
  if (data.failures?.length) {
    const { method, message } = data.failures[0];
    const failed = `${count(data.failed)} ${data.failed === 1 ? "failure" : "failures"}`;
    alerts.push(["bad", `${failed}. The most frequent is in ${method}: ${message.slice(0, 160)} `, "#failures"]);
  }
  draw("alerts", alerts, () => alerts.map(([kind, words, href]) =>
    html("p", { class: `alert ${kind}` }, words, href ? html("a", { href }, "See all") : [])));
}

function show(data) {
  const { done, total, facts } = data.progress;
  document.title = `${Math.floor(100 * done / Math.max(total, 1))}% · ${data.title}`;
  draw("title", data.title, () => [data.title]);
  byId("facts").textContent = facts.join("  ·  ");
  byId("progress").value = done / Math.max(total, 1);
  byId("failures").hidden = !data.failures.length;
  draw("failure-table", data.failures, () => [failureTable(data.failures)]);
  view.stamp = data.stamp;
  view.page = data.paging.page;
  if (data.results) {
    results = data.results;
    byId("results").hidden = false;
    showPaging(data.paging);
    showResults();
  }
}

function showPaging({ page, pages, first, found }) {
  byId("paging").hidden = !results.factors.length;
  byId("previous").hidden = byId("next").hidden = pages === 1;
  byId("previous").disabled = page === 0;
  byId("next").disabled = page === pages - 1;
  const range = pages > 1 ? `${count(first + 1)}–${count(first + results.cells.length)} of ` : "";
  byId("cells").textContent = `${range}${count(found)} ${found === 1 ? "cell" : "cells"}`;
  byId("search").placeholder = `Find cells: ${results.example}`;
}

function showResults() {
  const { summaries, chosen, faulty } = results;
  draw("tabs", [summaries, chosen, faulty], () => summaries.map(({ name, title }) => {
    const tab = html("button", { role: "tab", "aria-selected": name === chosen }, title,
      faulty.includes(name) ? html("b", { title: "This summary has no estimates" }, "!") : []);
    tab.onclick = () => changeView({ summary: name });
    return tab;
  }));
  const summary = summaries.find(({ name }) => name === chosen);
  const layout = arrange(results, summary);
  const points = [...layout.panels.values()].flatMap(allPoints);
  const digits = summary?.digits ?? commonPlaces(points);
  showNotes(layout);
  byId("estimates").hidden = !layout.panels.size;
  byId("table").replaceChildren(estimateTable(layout, digits));
  if (!layout.panels.size) return;

  draw("legend", [layout.series, [...hiddenSeries]], () => layout.series.map(legendEntry));
  const plots = byId("plots");
  plots.replaceChildren(...plotPanels(layout, hiddenSeries, plots.clientWidth - 1, digits));
  const against = summary.against ? `, against ${summary.against}` : "";
  const hasTarget = points.some((point) => Number.isFinite(point.target));
  byId("plot-caption").textContent = `Kind: ${summary.kind}${against}. Bars are 95% Monte Carlo intervals.`
    + (hasTarget ? " The dashed line is the target." : "") + " Click a name to hide it.";
  byId("table-caption").textContent = "Monte Carlo standard errors are in brackets."
    + (points.some((point) => point.isFar) ? " Shaded: over three of them from the target." : "");
}

function showNotes(layout) {
  const notes = results.notes.map((note) => ["", note]);
  if (!results.cells.length) {
    notes.push(["plain", "No cell matches. Search for factors and their levels, as in n=50 rho=0.5."]);
  } else if (results.waiting) {
    notes.push(["plain", `Waiting for estimates in ${results.waiting} of these cells.`]);
  } else if (!layout.panels.size && !notes.length) {
    notes.push(["plain", "No method has a result for this summary in these cells."]);
  }
  draw("notes", notes, () => notes.map(([kind, note]) => html("p", { class: `alert ${kind}` }, note)));
}

function legendEntry(name, number) {
  const symbol = svg("svg", { width: 14, height: 14, viewBox: "-5 -5 10 10" }, marker(number, 0, 0));
  const entry = html("button", { "aria-pressed": !hiddenSeries.has(name) }, symbol, name);
  entry.onclick = () => {
    if (!hiddenSeries.delete(name)) hiddenSeries.add(name);
    showResults();
  };
  return entry;
}

byId("search").oninput = (event) => changeView({ search: event.target.value, page: 0 }, TYPING_MS);
byId("previous").onclick = () => changeView({ page: view.page - 1 });
byId("next").onclick = () => changeView({ page: view.page + 1 });
document.onvisibilitychange = poll;
window.onresize = () => results && showResults();
poll();
