// Arrange one summary's estimates, in the same way for the plot and the table.
//
// A *key* is a factor, or a dimension of the results. One key runs along the x axis, and gives the
// table's columns. The other factors choose the panel. The method and the other dimensions choose
// the *series*, which has a colour in the plot and a row in the table.

const MAX_PLACES = 7; // a number that needs more is written with an exponent
const MIN_REPS_TO_JUDGE = 30;
const FAR_ERRORS = 3; // an estimate is far from its target beyond this many standard errors

/** Return {axis, columns, series, panels}. `panels` maps a title to a series to its points. */
export function arrange(results, summary) {
  const key = chooseKey(results);
  const describe = (labels) => Object.entries(labels).filter(([name]) => name !== key)
    .map(([name, label]) => `${results.names[name]} = ${label}`).join(", ");
  const panels = new Map();
  const columns = new Set();
  const methodOfSeries = new Map();
  for (const cell of results.cells) {
    for (const estimate of cell.estimates) {
      const title = describe(cell.levels);
      const others = Object.entries(estimate.labels).filter(([name]) => name !== key)
        .map(([name, label]) => isNumber(label) ? `${results.names[name]} = ${label}` : label);
      const series = [estimate.method, ...others].join(" · ");
      const column = { ...cell.levels, ...estimate.labels }[key] ?? "";
      if (!panels.has(title)) panels.set(title, new Map());
      const panel = panels.get(title);
      if (!panel.has(series)) panel.set(series, new Map());
      panel.get(series).set(column, toPoint(estimate, summary));
      columns.add(column);
      methodOfSeries.set(series, results.methods.indexOf(estimate.method));
    }
  }
  const isOrdered = [...columns].every(isNumber);
  return {
    axis: key === null ? "" : results.names[key],
    columns: isOrdered ? [...columns].sort((a, b) => a - b) : [...columns],
    isOrdered,
    series: [...methodOfSeries].sort((a, b) => a[1] - b[1]).map(([name]) => name),
    panels,
  };
}

function isNumber(label) {
  return label !== "" && Number.isFinite(Number(label));
}

/** Choose the spec's `figure.x`, or "tau", or a dimension of all estimates, or the last factor. */
function chooseKey(results) {
  const estimates = results.cells.flatMap((cell) => cell.estimates);
  const dims = Object.keys(estimates[0]?.labels ?? {}).filter((dim) =>
    dim !== "criterion" && estimates.every((estimate) => Object.hasOwn(estimate.labels, dim)));
  const varies = (factor) => new Set(results.cells.map((cell) => cell.levels[factor])).size > 1;
  const factors = results.factors.filter(varies);
  const available = [...dims, ...factors];
  const preferred = [results.x, dims.find((dim) => dim === "tau"), dims.at(-1), factors.at(-1)];
  return preferred.find((key) => available.includes(key)) ?? null;
}

function toPoint(estimate, summary) {
  const value = Number(estimate.value);
  const mcse = Number(estimate.mcse);
  const target = Number(estimate.target);
  // A rate that is still exactly 0 or 1 has an error of 0, which one replication could change.
  const error = mcse === 0 && (value === 0 || value === 1) ? 1 / estimate.reps : mcse;
  const isFar = summary.aims_at_target && estimate.reps >= MIN_REPS_TO_JUDGE
    && Math.abs(value - target) > FAR_ERRORS * error + 1e-12;
  return { value, mcse, target, isFar, reps: estimate.reps };
}

/** Return the decimal places that show two digits of a point's error. */
function placesFor({ value, mcse }) {
  const scale = mcse > 0 && Number.isFinite(mcse) ? mcse : Math.abs(value) / 100 || 0.01;
  return Math.max(1 - Math.floor(Math.log10(scale)), 0);
}

/** Return decimal places that suit all points, or null if their errors differ too much in size. */
export function commonPlaces(points) {
  const places = new Set(points.filter((point) => point.mcse > 0).map(placesFor));
  const fewest = Math.min(...places);
  return fewest <= MAX_PLACES && Math.max(...places) <= fewest + 1 ? fewest : null;
}

/** Write a point's value and error, to `digits` places unless that is null. */
export function formatPoint({ value, mcse }, digits) {
  const places = digits ?? placesFor({ value, mcse });
  const write = (number, significant) => {
    if (!Number.isFinite(number)) return Number.isNaN(number) ? "–" : number > 0 ? "∞" : "−∞";
    const isLong = Math.abs(number) >= 1e9 || (digits === null && places > MAX_PLACES && number !== 0);
    const text = isLong ? number.toExponential(significant - 1) : number.toFixed(Math.min(places, 15));
    return text.replace(/^-/, "−");
  };
  return [write(value, 4), write(mcse, 2)];
}

export function allPoints(panel) {
  return [...panel.values()].flatMap((points) => [...points.values()]);
}
