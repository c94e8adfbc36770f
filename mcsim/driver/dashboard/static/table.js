// The table of one summary's estimates, and the table of failures.

import { count, html } from "./dom.js";
import { allPoints, formatPoint } from "./layout.js";

const text = { class: "text" };

/** Return a table with a group of rows for each panel of `layout`, and a row for each series. */
export function estimateTable(layout, digits) {
  const heading = (column) => column === "" ? "Estimate" : `${layout.axis} = ${column}`;
  const head = html("tr", {}, html("th", text, "Method"),
    layout.columns.map((column) => html("th", {}, heading(column))), html("th", {}, "Reps"));
  const groups = [...layout.panels].map(([title, panel]) => html("tbody", {},
    groupRow(title, panel, layout.columns.length + 2),
    layout.series.filter((name) => panel.has(name)).map((name) => html("tr", {},
      html("th", text, name),
      layout.columns.map((column) => estimateField(panel.get(name).get(column), digits)),
      html("td", { class: "reps" }, repsRange([...panel.get(name).values()]))))));
  return html("table", {}, html("thead", {}, head), groups);
}

function groupRow(title, panel, width) {
  const targets = [...new Set(allPoints(panel).map((point) => point.target))];
  const hasOneTarget = targets.length === 1 && Number.isFinite(targets[0]);
  const parts = [title, hasOneTarget && `target ${Number(targets[0].toPrecision(6))}`].filter(Boolean);
  if (!parts.length) return [];
  return html("tr", { class: "group" }, html("th", { ...text, colspan: width }, parts.join("  ·  ")));
}

function estimateField(point, digits) {
  if (!point) return html("td");
  const [value, error] = formatPoint(point, digits);
  const target = Number.isFinite(point.target) ? `, target ${point.target}` : "";
  const attributes = { class: point.isFar ? "off" : "", title: `${count(point.reps)} replications${target}` };
  return html("td", attributes, value, " ", html("small", {}, `(${error})`));
}

function repsRange(points) {
  const reps = points.map((point) => point.reps);
  return [...new Set([Math.min(...reps), Math.max(...reps)])].map(count).join("–");
}

/** Return a table with a row for each method and message. */
export function failureTable(failures) {
  const more = (number) => number ? [`and ${count(number)} more`] : [];
  const rows = failures.map((failure) => {
    const [firstCell, ...otherCells] = failure.cells;
    const cells = [`${firstCell} (first in replication ${failure.replication})`, ...otherCells];
    const nodes = failure.nodes.map(([node, number]) => `${node} (${count(number)})`);
    const earlier = failure.earlier ? [`before this run (${count(failure.earlier)})`] : [];
    return html("tr", {},
      html("td", {}, count(failure.count)),
      html("td", text, failure.method),
      html("td", { class: "text message" }, failure.message),
      html("td", text, [...cells, ...more(failure.more_cells)].join("\n")),
      html("td", text, [...nodes, ...more(failure.more_nodes), ...earlier].join("\n")));
  });
  const headings = ["Method", "Message", "Cells", "Nodes"].map((name) => html("th", text, name));
  const head = html("thead", {}, html("tr", {}, html("th", {}, "Count"), headings));
  return html("table", {}, head, html("tbody", {}, rows));
}
