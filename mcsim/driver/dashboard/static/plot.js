// Plot one summary's estimates with their 95% intervals, as an SVG for each panel.

import { count, svg } from "./dom.js";
import { allPoints, formatPoint } from "./layout.js";

// Okabe and Ito's colours, which people with colour blindness can tell apart, with grey for yellow.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#30343b", "#98a2b3"];
const MARGIN = { left: 48, right: 10, top: 26, bottom: 36 };
const MIN_PANEL_WIDTH = 185;
const LETTER_WIDTH = 6.5;
const Z = 1.96;

/** Return a series' marker. Once the colours are used up, they come again with another shape. */
export function marker(number, x, y, ...children) {
  const fill = COLOURS[number % COLOURS.length];
  const shape = Math.floor(number / COLOURS.length) % 3;
  if (shape === 0) return svg("circle", { cx: x, cy: y, r: 3.2, fill }, children);
  const outline = shape === 1 ? "m-3 -3h6v6h-6z" : "m0 -4l4 7h-8z";
  return svg("path", { d: `M${x} ${y}${outline}`, fill }, children);
}

/** Return the panels, which fill `width` pixels. They leave out the series that are `hidden`. */
export function plotPanels(layout, hidden, width, digits) {
  const shown = layout.series.filter((name) => !hidden.has(name));
  const wanted = Math.max(MIN_PANEL_WIDTH, 60 + 3 * layout.columns.length * shown.length);
  const fitting = Math.max(Math.floor(width / wanted), 1);
  const rows = Math.ceil(layout.panels.size / fitting);
  const across = Math.ceil(layout.panels.size / rows);
  const size = { width: Math.floor(width / across), height: [340, 250][rows - 1] ?? 180 };
  return [...layout.panels].map(([title, panel]) => {
    const visible = new Map([...panel].filter(([name]) => !hidden.has(name)));
    return plotPanel(title, visible, layout, size, digits);
  });
}

function plotPanel(title, panel, layout, size, digits) {
  const right = size.width - MARGIN.right;
  const bottom = size.height - MARGIN.bottom;
  const middle = (MARGIN.left + right) / 2;
  const band = (right - MARGIN.left) / layout.columns.length;
  const [low, high] = valueRange(allPoints(panel));
  const x = (column) => MARGIN.left + band * (layout.columns.indexOf(column) + 0.5);
  const y = (value) => bottom - (bottom - MARGIN.top) * (value - low) / (high - low);

  const grid = ticks(low, high).map((tick) => [
    svg("line", { class: "grid", x1: MARGIN.left, x2: right, y1: y(tick), y2: y(tick) }),
    svg("text", { class: "y", x: MARGIN.left - 6, y: y(tick) }, formatTick(tick)),
  ]);
  const longest = Math.min(Math.max(...layout.columns.map((column) => column.length)), 14);
  const every = Math.ceil((longest + 1) * LETTER_WIDTH / band);
  const labels = layout.columns.filter((_, number) => number % every === 0).map((column) =>
    svg("text", { x: x(column), y: bottom + 14 }, shorten(column, band * every)));

  // The series stand side by side within a column, so that their intervals do not overlap.
  const names = layout.series.filter((name) => panel.has(name));
  const gap = Math.min(0.6 * band / names.length, layout.isOrdered ? 5 : 24);
  const series = names.map((name, place) => {
    const shifted = (column) => x(column) + gap * (place - (names.length - 1) / 2);
    return drawSeries(name, panel.get(name), layout, shifted, y, digits);
  });
  return svg("svg", { ...size, role: "img", "aria-label": title || "Estimates" },
    svg("text", { class: "title", x: middle, y: 16 }, shorten(title, right - 30), svg("title", {}, title)),
    grid, labels, svg("text", { x: middle, y: bottom + 28 }, layout.axis),
    drawTargets(panel, x, y, band), series);
}

function drawSeries(name, points, layout, x, y, digits) {
  const number = layout.series.indexOf(name);
  const stroke = COLOURS[number % COLOURS.length];
  const columns = layout.columns.filter((column) => Number.isFinite(points.get(column)?.value));
  const path = columns.map((column) => `${x(column)},${y(points.get(column).value)}`).join(" ");
  const line = svg("polyline", { points: path, stroke, fill: "none", opacity: 0.35 });
  return [layout.isOrdered ? line : [], columns.map((column) => {
    const point = points.get(column);
    const [value, error] = formatPoint(point, digits);
    const tip = svg("title", {}, `${name}: ${value} (${error}), ${count(point.reps)} replications`);
    const [y1, y2] = interval(point).map(y);
    return [
      svg("line", { x1: x(column), x2: x(column), y1, y2, stroke, "stroke-width": 1.5 }),
      marker(number, x(column), y(point.value), tip),
    ];
  })];
}

/** Draw each distinct target of each column as a dashed line across that column. */
function drawTargets(panel, x, y, band) {
  const stretches = new Set();
  for (const points of panel.values()) {
    for (const [column, { target }] of points) {
      if (Number.isFinite(target)) stretches.add(`M${x(column) - band / 2} ${y(target)}h${band}`);
    }
  }
  return stretches.size ? svg("path", { class: "target", d: [...stretches].join("") }) : [];
}

function interval({ value, mcse }) {
  const reach = Number.isFinite(mcse) ? Z * mcse : 0;
  return [value - reach, value + reach];
}

/** Return the ends of a y axis that has room for all intervals and targets. */
function valueRange(points) {
  const values = points.flatMap((point) => [...interval(point), point.target]).filter(Number.isFinite);
  if (!values.length) return [0, 1];
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const isFlat = high - low <= 1e-9 * Math.abs(high);
  const padding = isFlat ? Math.abs(high) / 10 || 1 : (high - low) * 0.06;
  return [low - padding, high + padding];
}

/** Return a few round numbers between `low` and `high`. */
function ticks(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((each) => (high - low) / each <= 5.5);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, number) => (first + number) * step);
}

function formatTick(tick) {
  const rounded = Number(tick.toPrecision(10));
  const isLong = rounded !== 0 && (Math.abs(rounded) >= 1e6 || Math.abs(rounded) < 1e-4);
  return (isLong ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
}

function shorten(label, pixels) {
  const letters = Math.max(Math.floor(pixels / LETTER_WIDTH), 2);
  return label.length > letters ? `${label.slice(0, letters - 1)}…` : label;
}
