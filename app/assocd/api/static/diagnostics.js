// What an answer says about itself: its accuracy, and its clusters.

import { heading, html, note, quietButton } from "./dom.js";
import { bound, count, counted, figure, trackName } from "./format.js";

const optional = (value, format) => (value === undefined ? "unknown" : format(value));

function save({ file, name }) {
  const href = URL.createObjectURL(file);
  html("a", { href, download: `answer-${name}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export function summaryCard(run) {
  const { exact, converged, iterations, deviation_bound, error_bound, log_partition, cluster_counts } = run.answer;
  const { error_estimate, target_met, time_limit_reached } = run.answer;
  // Where there is an estimate, BP was only a stage, and its convergence is no news.
  const unconverged = !converged && target_met === undefined;
  const fact = (name, value, meaning) =>
    html(
      "div",
      {},
      html("dt", {}, name),
      html("dd", { class: "figure" }, value),
      html("dd", { class: "note" }, meaning),
    );
  const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);
  const solvers = Object.entries(cluster_counts).map(([method, clusters]) => `${count(clusters)} by ${method}`);
  // A deviation of 0 beside an approximate answer would read as "no error".
  const ranBp = iterations > 0 || deviation_bound > 0;
  return html(
    "section",
    { class: "card summary" },
    html(
      "div",
      { class: "heading" },
      html("h2", {}, run.name),
      exact ? badge("good", "exact") : badge("warn", "approximate"),
      time_limit_reached && badge("warn", "time limit reached"),
      target_met === false && badge("bad", "target missed"),
      unconverged && badge("bad", "not converged"),
      quietButton("Save the answer", () => save(run)),
    ),
    target_met === false &&
      html(
        "p",
        { class: "callout bad" },
        time_limit_reached
          ? "The time ran out before the estimated error met the target. Raise the time limit."
          : "The work ran out before the estimated error met the target. Set target_error to work for longer.",
      ),
    unconverged &&
      html(
        "p",
        { class: "callout bad" },
        "BP stopped before it met the tolerance (converged: false). ",
        time_limit_reached ? "Raise the time limit." : "Raise max_iterations, or try another method.",
      ),
    html(
      "dl",
      {},
      fact(
        "Error estimate",
        optional(error_estimate, bound),
        error_estimate === undefined
          ? "This method, or sequential fusion, gives none."
          : "The largest likely error in any probability.",
      ),
      fact(
        "Error bound",
        optional(error_bound, bound),
        error_bound === undefined ? "No proven distance from the exact answer." : "From the exact answer; proven.",
      ),
      fact(
        "Deviation bound",
        ranBp ? optional(deviation_bound, bound) : "–",
        ranBp ? ["From BP's fixed point, ", html("b", {}, "not from the exact answer.")] : "BP did not run.",
      ),
      fact("Iterations", count(iterations), "Of BP, in the slowest cluster."),
      fact("Clusters", count(run.clusterCount), solvers.join(", ")),
      log_partition !== undefined && fact("Log partition", figure(log_partition, 6), exact ? "Exact." : "An estimate."),
    ),
  );
}

const COLUMNS = [
  ["Method", "What solved it", (cluster) => cluster.method],
  [
    "Size",
    "Tracks × measurements",
    (cluster) => `${count(cluster.tracks.length)} × ${count(cluster.measurements.length)}`,
  ],
  ["Error estimate", "The largest likely error; not a proof", (cluster) => optional(cluster.error_estimate, bound)],
  ["Iterations", "BP message updates", (cluster) => count(cluster.iterations)],
  [
    "Deviation bound",
    "From BP's fixed point, not from the exact answer",
    ({ iterations, deviation_bound }) =>
      iterations > 0 || deviation_bound > 0 ? optional(deviation_bound, bound) : "–",
  ],
  [
    "Plain BP needs",
    "A proven bound on the iterations that plain BP needs to meet the tolerance",
    (cluster) =>
      optional(
        cluster.computable_iteration_bound ?? cluster.closed_form_iteration_bound,
        (most) => `≤ ${most < 1e6 ? count(most) : bound(most)}`,
      ),
  ],
];

/** The card, and a function that marks the cluster in view. `pick(cluster)` asks for one alone, `pick()` for all. */
export function clustersCard(run, pick) {
  const buttons = run.clusters.map((cluster) => {
    const names = cluster.tracks.slice(0, 8).map((track) => trackName(run, track));
    if (cluster.tracks.length > names.length) names.push("…");
    return quietButton(names.join(", "), () => pick(cluster));
  });
  const headers = COLUMNS.map(([name, title]) => html("th", { scope: "col", title }, name));
  const rows = run.clusters.map((cluster, index) =>
    html(
      "tr",
      {},
      html("th", { scope: "row" }, buttons[index]),
      COLUMNS.map(([, , read]) => html("td", {}, read(cluster))),
    ),
  );
  const table = html(
    "table",
    { "aria-label": `Clusters by ${run.name}` },
    html("thead", {}, html("tr", {}, html("th", { scope: "col" }, "Tracks"), headers)),
    html("tbody", {}, rows),
  );
  const part =
    rows.length < run.clusterCount ? `The ${rows.length} largest of ${counted(run.clusterCount, "cluster")}. ` : "";
  const absence = run.clusterCount
    ? "Not listed: describing them would pass the server's limit on work or time."
    : "None: no track can take any measurement.";
  const all = quietButton("Show all", () => pick());
  return {
    element: html(
      "section",
      { class: "card clusters" },
      heading("Clusters", rows.length > 0 && note(part, "Pick one to see it alone."), all),
      rows.length ? html("div", { class: "scroll" }, table) : note(absence),
    ),
    show({ cluster }) {
      all.hidden = !cluster;
      const isPicked = (other) => cluster?.tracks[0] === other.tracks[0];
      buttons.forEach((button, index) => button.setAttribute("aria-pressed", isPicked(run.clusters[index])));
    },
  };
}
