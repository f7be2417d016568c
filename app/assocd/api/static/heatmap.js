// The marginals as a coloured table. Where they do not fit, the table is a window that moves over an overview.

import { heading, html, note } from "./dom.js";
import { count, eventName, measurementName, probability, trackName } from "./format.js";
import { tint } from "./fusion.js";
import { eachOfTrack } from "./marginals.js";

export const ROWS = 10;
export const COLUMNS = 10;
const MAP_CELLS = 120;
const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };

const onArrow = (move) => (event) => {
  if (!ARROWS[event.key]) return;
  event.preventDefault();
  move(...ARROWS[event.key], event.target);
};

function tableOf(run, tracks, measurements, worst, readout) {
  const header = (scope, name, more) => html("th", { scope, title: name, ...more }, html("bdi", {}, name));
  const cell = (track, measurement, value) => {
    const tell = () => readout.replaceChildren(`${eventName(run, track, measurement)}: ${value}`);
    const isWorst = worst.track === track && worst.measurement === measurement;
    const kinds = [value === 0 && "zero", value > 0.66 && "strong", isWorst && "worst"].filter(Boolean).join(" ");
    const attributes = { class: kinds, "--p": Math.min(value, 1).toFixed(4), "data-value": value, tabindex: -1 };
    return html("td", { ...attributes, pointerenter: tell, focus: tell }, probability(value));
  };
  const rows = tracks.map((track) => {
    const values = new Map(measurements.map((measurement) => [measurement, 0]));
    eachOfTrack(
      run.marginals,
      track,
      (measurement, value) => values.has(measurement) && values.set(measurement, value),
    );
    const cells = Array.from(values, ([measurement, value]) => cell(track, measurement, value));
    return html("tr", {}, header("row", trackName(run, track)), cells, cell(track, -1, run.marginals.miss[track]));
  });
  const own = (scope, name) => html("th", { scope, class: "own" }, name);
  const clutter = measurements.map((measurement) => cell(-1, measurement, run.marginals.clutter[measurement]));
  const names = measurements.map((index) => header("col", measurementName(run, index), tint(run, index)));
  const table = html(
    "table",
    {
      "aria-label": `Marginals by ${run.name}: tracks in rows, measurements in columns`,
      "--rows": tracks.length + 1,
      "--columns": measurements.length + 1,
      keydown: onArrow((down, across, from) => {
        const to = table.rows[from.parentNode.rowIndex + down]?.cells[from.cellIndex + across];
        if (!to?.dataset.value) return;
        [from.tabIndex, to.tabIndex] = [-1, 0];
        to.focus();
      }),
    },
    html("thead", {}, html("tr", {}, html("td"), names, tracks.length > 0 && own("col", "miss"))),
    html("tbody", {}, rows, clutter.length > 0 && html("tr", {}, own("row", "clutter"), clutter)),
  );
  table.querySelector("[data-value]").tabIndex = 0;
  return table;
}

/** Each dot takes the largest marginal that falls in it, so that no likely pair is averaged away. */
function paintOverview(canvas, { marginals }, { tracks, measurements }) {
  const [height, width] = [tracks, measurements].map((side) => Math.max(1, Math.min(side.length, MAP_CELLS)));
  const columns = new Int32Array(marginals.clutter.length).fill(-1);
  measurements.forEach((measurement, place) => (columns[measurement] = (place * width) / measurements.length));
  const image = new ImageData(width, height);
  for (let at = 0; at < image.data.length; at += 4) image.data.set([43, 125, 233], at);
  tracks.forEach((track, place) => {
    const rowStart = width * Math.floor((place * height) / tracks.length);
    eachOfTrack(marginals, track, (measurement, value) => {
      const alpha = 4 * (rowStart + columns[measurement]) + 3;
      if (columns[measurement] >= 0) image.data[alpha] = Math.max(image.data[alpha], 30 + 225 * value);
    });
  });
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
}

/** The card, and a function that shows a view in it. `moveTo(row, column)` asks for another window. */
export function heatCard(run, worst, moveTo) {
  let view;
  const [canvas, frame, position] = [html("canvas"), html("div", { class: "frame" }), note()];
  const map = html(
    "div",
    {
      class: "map",
      tabindex: 0,
      role: "application",
      "aria-label": "Overview of all pairs. The arrow keys move the table.",
      keydown: onArrow((down, across) => moveTo(view.row + down * ROWS, view.column + across * COLUMNS)),
      click: ({ offsetX, offsetY }) =>
        moveTo(
          (offsetY / canvas.clientHeight) * view.selection.tracks.length - ROWS / 2,
          (offsetX / canvas.clientWidth) * view.selection.measurements.length - COLUMNS / 2,
        ),
    },
    canvas,
    frame,
  );
  const overview = html("div", { class: "overview" }, map, position);
  const [holder, readout] = [html("div", { class: "scroll" }), html("p", { class: "note readout" })];
  const legend = html("div", { class: "legend" }, "probability 0", html("span", { class: "ramp" }), "1");

  function show(next) {
    const { selection, row, column } = next;
    const tracks = [...selection.tracks.slice(row, row + ROWS)];
    const measurements = [...selection.measurements.slice(column, column + COLUMNS)];
    const [height, width] = [selection.tracks.length, selection.measurements.length];
    overview.hidden = height <= ROWS && width <= COLUMNS;
    if (!overview.hidden && selection !== view?.selection) paintOverview(canvas, run, selection);
    view = next;
    const share = (part, whole) => `${(100 * part) / (whole || 1)}%`;
    Object.assign(frame.style, {
      top: share(row, height),
      left: share(column, width),
      height: share(tracks.length, height),
      width: share(measurements.length, width),
    });
    const range = (first, shown, whole) =>
      `${count(Math.min(first + 1, whole))} to ${count(first + shown)} of ${count(whole)}`;
    position.textContent =
      `The table has rows ${range(row, tracks.length, height)} and columns ${range(column, measurements.length, width)}, ` +
      "largest clusters first. Click the overview, or use the arrow keys on it, to move.";
    if (!height && !width) return holder.replaceChildren(note("The scan is empty: no tracks and no measurements."));
    holder.replaceChildren(tableOf(run, tracks, measurements, worst, readout));
    readout.textContent = "Tracks are rows and measurements are columns. Point at a cell for its full value.";
  }
  return {
    element: html("section", { class: "card heat" }, heading("Marginals", legend), overview, holder, readout),
    show,
  };
}
