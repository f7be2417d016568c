// One answer, or two side by side, with a shared view of the same tracks and measurements.

import { clustersCard, summaryCard } from "./diagnostics.js";
import { html, quietButton } from "./dom.js";
import { eventName, figure, probability } from "./format.js";
import { COLUMNS, heatCard, ROWS } from "./heatmap.js";
import { sceneCard } from "./scene.js";

function differenceBanner(runs, { size, track, measurement, values }, reveal) {
  const sides = () => runs.map((run, index) => `${probability(values[index])} by ${run.name}`).join(", ");
  return html(
    "p",
    { id: "difference", class: "callout plain" },
    html("span", {}, "Largest difference"),
    html("strong", {}, figure(size)),
    html("span", {}, size ? `${eventName(runs[0], track, measurement)}: ${sides()}` : "The marginals are the same."),
    size > 0 && quietButton("Go to the cell", reveal),
  );
}

/** `runs` are those that succeeded. `chosen` keeps the `plane` that the user picks for their scenes. */
export function showResults(holder, runs, difference, chosen) {
  const { order } = runs[0];
  const fitsTable = order.tracks.length <= ROWS && order.measurements.length <= COLUMNS;
  const whole = fitsTable ? { tracks: order.tracks.toSorted(), measurements: order.measurements.toSorted() } : order;
  let cluster, view;

  function moveTo(row, column) {
    const selection = cluster ?? whole;
    const within = (first, side, size) => Math.max(0, Math.min(Math.round(first), side.length - size));
    view = {
      plane: chosen.plane,
      cluster,
      selection,
      row: within(row, selection.tracks, ROWS),
      column: within(column, selection.measurements, COLUMNS),
    };
    for (const card of cards.flat()) card.show(view);
  }

  function pick(picked) {
    cluster = picked;
    moveTo(0, 0);
  }

  function turnTo(plane) {
    chosen.plane = plane;
    moveTo(view.row, view.column);
  }

  function reveal() {
    cluster = undefined;
    const [row, column] = [whole.tracks.indexOf(difference.track), whole.measurements.indexOf(difference.measurement)];
    moveTo(row - ROWS / 2, column - COLUMNS / 2);
    holder.querySelector(".worst").focus();
  }

  const cards = runs.map((run) =>
    [
      run.geometry && sceneCard(run, turnTo),
      heatCard(run, difference || {}, moveTo),
      clustersCard(run, pick),
    ].filter(Boolean),
  );
  const columns = runs.map((run, index) =>
    html(
      "article",
      { class: "run", "aria-label": run.name },
      summaryCard(run),
      cards[index].map((card) => card.element),
    ),
  );
  holder.replaceChildren(
    ...(difference ? [differenceBanner(runs, difference, reveal)] : []),
    html("div", { class: runs.length > 1 ? "runs two" : "runs", "--cards": cards[0].length + 1 }, columns),
  );
  moveTo(0, 0);
}
