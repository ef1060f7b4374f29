"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const [TEXT, VALUE] = [0, 1]; // The two parts of a cell.

// Strings become text nodes, never markup.
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// ---- Totals and profiles

function showSummary() {
  document.title = document.querySelector("h1").textContent = data.title;
  for (const { name, ...facts } of data.runs) {
    const known = Object.entries(facts).filter(([, value]) => value !== null);
    const text = known.map(([key, value]) => `${key} = ${value}`).join(", ");
    byId("about").append(html("p", { class: "muted" }, `${name}: ${text}`));
  }
  byId("about").append(...data.caveats.map((text) => html("p", { class: "caveat" }, text)));

  const line = (tag, texts) =>
    html("tr", {}, ...texts.map((text, k) => html(tag, k ? { class: "number" } : {}, text)));
  const rows = ({ header, lines }) => [line("th", header), ...lines.map((cells) => line("td", cells.map((cell) => cell[TEXT])))];
  for (const id of ["totals", "details"]) byId(id).append(...rows(data[id]));
  for (const { caption, grid, rho } of data.sweeps) {
    const table = html("div", { class: "scroll" }, html("table", {}, ...rows(grid)));
    byId("sweeps").append(html("h2", {}, `Sweep of ${grid.header[0]}`), html("p", {}, caption), table);
    if (rho === null) continue;
    const note = "The histories of ρ where they differ most. Choose a problem below for any other.";
    byId("sweeps").append(html("p", { class: "muted" }, note), html("img", { src: rho, alt: "Histories of ρ" }));
  }
  byId("lists").append(...data.notes.map((text) => html("p", {}, text)));
  for (const [heading, names] of data.lists) {
    const links = names.flatMap((name) => {
      const link = html("a", { href: "#results" }, name);
      link.addEventListener("click", () => choose(name));
      return [" ", link];
    });
    byId("lists").append(html("p", {}, `${heading} (${names.length}):`, ...links));
  }
  for (const [title, src] of Object.entries(data.profiles)) {
    byId("profiles").append(html("img", { src, alt: `Performance profile: ${title}` }));
  }
}

// ---- The table of problems

const grid = data.problems;
const shown = new Set(data.columns);
// At first, columns are left out in this order until the table fits the window.
const DISPENSABLE = ["factors", "inner", "rho", "violation", "kkt", "evals", "outer"];
const WORSE = "solved, worse";
const isSolved = (result) => result === "solved" || result === WORSE;
const resultColumns = grid.header.flatMap((name, k) => (name === "result" ? [k] : []));
const FILTERS = {
  all: () => true,
  failed: (results) => !results.every(isSolved),
  split: (results) => results.some(isSolved) && FILTERS.failed(results),
  worse: (results) => results.includes(WORSE),
  false: (results) => results.includes("FALSE SUCCESS"),
};
const RESULT_CLASSES = { solved: "solved", [WORSE]: "worse", "FALSE SUCCESS": "false", "not run": "muted" };
const collator = new Intl.Collator("en", { numeric: true });
const lines = new Map(); // A problem's <tr>, made once for each choice of columns.
let order = { column: null, sign: 1 };
let chosen = null;

function buildTable() {
  const columns = [...grid.header.keys()].filter((k) => !grid.groups[k] || shown.has(grid.header[k]));
  const opens = columns.map((k, at) => at > 0 && grid.groups[k] !== grid.groups[columns[at - 1]]);
  const classes = columns.map((k, at) => `${grid.numeric[k] ? "number" : ""} ${opens[at] ? "first" : ""}`);

  const banner = html("tr");
  columns.forEach((k, at) => {
    if (at < 2 || opens[at]) banner.append(html("th", { class: opens[at] ? "first" : "" }, grid.groups[k]));
    else banner.lastChild.colSpan += 1;
  });
  const header = columns.map((k, at) => {
    const th = html("th", { class: classes[at], "data-column": k }, html("button", {}, grid.header[k]));
    th.addEventListener("click", () => {
      order = { column: k, sign: order.column === k ? -order.sign : 1 };
      arrangeRows();
    });
    return th;
  });
  const solverOf = new Map(data.solvers.map((solver) => [solver.label, solver]));
  for (const row of grid.lines) {
    const cells = columns.map((k, at) => {
      const text = row[k][TEXT];
      const verdict = grid.header[k] === "result" ? (RESULT_CLASSES[text] ?? "failed") : "";
      const why = verdict ? { title: solverOf.get(grid.groups[k]).trials[row[0][TEXT]]?.message ?? "" } : {};
      return html("td", { class: `${classes[at]} ${verdict}`, ...why }, k ? text : html("button", {}, text));
    });
    const name = row[0][TEXT];
    lines.set(name, html("tr", { "data-name": name, class: name === chosen ? "chosen" : "" }, ...cells));
  }
  byId("problems").replaceChildren(html("thead", {}, banner, html("tr", {}, ...header)), html("tbody"));
  arrangeRows();
}

function fitTable() {
  buildTable();
  for (const name of DISPENSABLE) {
    if (byId("frame").scrollWidth <= byId("frame").clientWidth) return;
    shown.delete(name);
    buildTable();
  }
}

// Empty cells go last in either direction.
function compareRows(first, second) {
  const [a, b] = [first[order.column][VALUE], second[order.column][VALUE]];
  if (a === null || b === null) return (a === null) - (b === null);
  return order.sign * (typeof a === "number" ? a - b : collator.compare(a, b));
}

function arrangeRows() {
  const wanted = byId("search").value.trim().toUpperCase();
  const passes = FILTERS[byId("filter").value];
  const rows = grid.lines.filter(
    (row) => row[0][TEXT].toUpperCase().includes(wanted) && passes(resultColumns.map((k) => row[k][TEXT])),
  );
  if (order.column !== null) rows.sort(compareRows);
  byId("problems").tBodies[0].replaceChildren(...rows.map((row) => lines.get(row[0][TEXT])));
  byId("count").textContent = `${rows.length} of ${grid.lines.length}. Click a heading to sort, a problem for its history.`;
  for (const th of document.querySelectorAll("th[data-column]")) {
    const direction = order.sign > 0 ? "ascending" : "descending";
    th.setAttribute("aria-sort", Number(th.dataset.column) === order.column ? direction : "none");
  }
}

function connectControls() {
  for (const name of data.columns) {
    const box = html("input", { type: "checkbox", value: name });
    box.checked = shown.has(name);
    box.addEventListener("change", () => {
      if (box.checked) shown.add(name);
      else shown.delete(name);
      buildTable();
    });
    byId("columns").append(html("label", {}, box, name));
  }
  byId("search").addEventListener("input", arrangeRows);
  byId("filter").addEventListener("change", arrangeRows);
  byId("problems").addEventListener("click", (event) => {
    const name = event.target.closest("tr")?.dataset.name;
    if (name !== undefined) choose(name);
  });
  byId("problems").addEventListener("keydown", (event) => {
    const line = event.target.closest("tbody tr");
    const next = { ArrowDown: line?.nextSibling, ArrowUp: line?.previousSibling }[event.key];
    if (!next) return;
    event.preventDefault();
    next.querySelector("button").focus();
    choose(next.dataset.name);
  });
}

// ---- One problem's history

const PLOT = { width: 360, height: 230, left: 52, right: 344, top: 22, bottom: 196 };
const [LINE_WIDTH, STRIPE] = [2, 8]; // Curves that coincide take turns on top, a stripe each.
const ERROR_FLOOR = 1e-16; // Where an exact zero is drawn on a logarithmic axis.
const logarithm = (value) => Math.log10(value > 0 ? value : ERROR_FLOOR);
const PANELS = [
  { key: "rho", title: "Penalty parameter ρ", logarithmic: true, steps: true },
  { key: "violation", title: "Violation", logarithmic: true },
  { key: "optimality", title: "Optimality error", logarithmic: true },
  { key: "f", title: "Objective", logarithmic: false },
  { key: "rho", title: "ρ inside the subproblems", logarithmic: true, steps: true, level: "inner" },
  { key: "gap", title: "Duality gap of the subproblems", logarithmic: true, level: "inner", pieces: true },
];
const hidden = new Set(); // The solvers whose curves are switched off.

// About five round values that span [low, high].
function ticks(low, high, leastStep) {
  if (low === high) return ticks(low - (leastStep || Math.abs(low) || 1), high + (leastStep || Math.abs(low) || 1), leastStep);
  const rough = Math.max((high - low) / 5, leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function scale(marks, from, to) {
  return (value) => from + ((value - marks[0]) / (marks.at(-1) - marks[0])) * (to - from);
}

function shortNumber(value) {
  const rounded = Number(value.toPrecision(5));
  const extreme = rounded !== 0 && (Math.abs(rounded) >= 1e5 || Math.abs(rounded) < 1e-3);
  return extreme ? rounded.toExponential().replace("+", "") : String(rounded);
}

// The points of a curve, each as [iteration, value, the note of its dot, whether the line breaks after it].
function pointsOf({ key, pieces, level = "outer" }, story) {
  const { iteration, outer, [key]: values = [] } = story[level];
  const points = values.map((value, k) => {
    const ends = pieces && outer !== undefined && outer[k] !== outer[k + 1];
    return [iteration[k], value, ends && `subproblem ${outer[k]} ends at a gap of ${value}`, ends];
  });
  // Changes of ρ in the middle of a subproblem, which the value at each iteration may hide.
  const changes = key === "rho" && level === "outer" && points.length ? story.changes : [];
  const dots = changes.map(([k, inner, rule, rho]) => [k, rho, `ρ = ${rho} by ${rule}, iteration ${k}, inner ${inner}`]);
  return [...dots, ...points].filter((point) => point[1] !== null).sort((a, b) => a[0] - b[0]);
}

function plot(panel, stories) {
  const { title, logarithmic, steps, level } = panel;
  const height = logarithmic ? logarithm : (value) => value;
  const curves = stories
    .map(({ solver, story }) => ({ solver, points: pointsOf(panel, story).map(([k, v, ...rest]) => [k, height(v), ...rest]) }))
    .filter((curve) => curve.points.length);
  if (!curves.length) return "";

  const all = curves.flatMap((curve) => curve.points);
  const extreme = (pick, axis) => all.reduce((best, point) => pick(best, point[axis]), all[0][axis]);
  const across = ticks(0, Math.max(1, extreme(Math.max, 0)), 1);
  const up = ticks(extreme(Math.min, 1), extreme(Math.max, 1), logarithmic ? 1 : 0);
  const [x, y] = [scale(across, PLOT.left, PLOT.right), scale(up, PLOT.bottom, PLOT.top)];
  const label = (text, at) => svg("text", { fill: "#44505e", "text-anchor": "middle", ...at }, text);
  const centre = (PLOT.left + PLOT.right) / 2;

  const figure = svg(
    "svg",
    { viewBox: `0 0 ${PLOT.width} ${PLOT.height}`, role: "img", "aria-label": title },
    label(title, { x: centre, y: 13, "font-weight": 600, "font-size": 12 }),
    label(level === "inner" ? "inner iteration" : "iteration", { x: centre, y: PLOT.height - 4 }),
    ...across.map((mark) => label(String(mark), { x: x(mark), y: PLOT.bottom + 14 })),
    ...up.flatMap((mark) => [
      svg("line", { x1: PLOT.left, x2: PLOT.right, y1: y(mark), y2: y(mark), stroke: "#dfe3e9" }),
      label(logarithmic ? `1e${mark}` : shortNumber(mark), { x: PLOT.left - 5, y: y(mark) + 4, "text-anchor": "end" }),
    ]),
  );
  const [stripes, dots] = [[], []];
  curves.forEach(({ solver, points }, turn) => {
    const moves = points.map(([k, v], at) =>
      !at || points[at - 1][3] ? `M${x(k)} ${y(v)}h0` : steps ? `H${x(k)}V${y(v)}` : `L${x(k)} ${y(v)}`,
    );
    const line = { d: moves.join(""), fill: "none", stroke: solver.colour, "stroke-width": LINE_WIDTH };
    figure.append(svg("path", { ...line, class: "curve", "stroke-linecap": "round" }, svg("title", {}, solver.label)));
    const dashes = { "stroke-dasharray": `${STRIPE} ${STRIPE * (curves.length - 1)}`, "stroke-dashoffset": STRIPE * turn };
    if (curves.length > 1) stripes.push(svg("path", { ...line, ...dashes }, svg("title", {}, solver.label)));
    for (const [k, v, note] of points.filter((point) => point[2])) {
      dots.push(svg("circle", { cx: x(k), cy: y(v), r: 2.8, fill: solver.colour }, svg("title", {}, `${solver.label}: ${note}`)));
    }
  });
  figure.append(...stripes, ...dots);
  return figure;
}

function choose(name) {
  lines.get(chosen)?.classList.remove("chosen");
  chosen = name;
  lines.get(name).classList.add("chosen");
  const stories = data.solvers
    .filter((solver) => Object.hasOwn(solver.trials, name))
    .map((solver) => ({ solver, story: solver.trials[name] }));
  const plots = html("div", { class: "plots" });
  const draw = () => {
    const visible = stories.filter(({ solver }) => !hidden.has(solver));
    plots.replaceChildren(...PANELS.map((panel) => plot(panel, visible)));
  };
  const legend = stories.map(({ solver, story }) => {
    const box = html("input", { type: "checkbox", style: `accent-color: ${solver.colour}` });
    box.checked = !hidden.has(solver);
    box.addEventListener("change", () => {
      if (box.checked) hidden.delete(solver);
      else hidden.add(solver);
      draw();
    });
    const key = html("label", { style: `color: ${solver.colour}` }, box, solver.label);
    return html("p", {}, key, ` ${story.status} `, html("span", { class: "muted" }, story.message));
  });
  draw();
  byId("history").replaceChildren(
    html("h3", {}, name),
    ...legend,
    plots,
    html("p", { class: "muted" }, "Untick a solver to hide its curves. Histories are in each solver's own measures. A dot is a change of ρ, or on the gap the end of a subproblem: point at it for more."),
  );
}

showSummary();
fitTable();
connectControls();
choose(grid.lines[0][0][TEXT]);
