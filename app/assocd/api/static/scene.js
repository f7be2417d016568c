// A 2-D Gaussian scene: gates, measurements, and links weighted by probability.

import { fitAxes } from "./axes.js";
import { heading, html, note, svg } from "./dom.js";
import { count, eventName, measurementName, trackName } from "./format.js";
import { sensorColour, tint } from "./fusion.js";
import { CONTOUR_PROBABILITY, ellipseOf, shortWay, unwrapper } from "./geometry.js";
import { eachOfTrack } from "./marginals.js";

const MOST_MARKS = 1500; // of each kind
const MOST_LINKS = 3000;
const MOST_NAMES = 40;
const MOST_SENSORS = 6; // in the legend; then the colours repeat
const FAINTEST = 0.001;
const FITS = { track: "own fit", set: "set fit" };

function marksOf(geometry, selection) {
  const { means, points, covariances, noises, periods, radius, otherFit } = geometry;
  const read = (indices, positions, spreads) =>
    Array.from(indices.slice(0, MOST_MARKS), (index) => ({
      index,
      at: [positions[2 * index], positions[2 * index + 1]],
      ellipse: spreads.length > 0 && ellipseOf(spreads, index, radius),
    }));
  const tracks = read(selection.tracks, means, covariances);
  const measurements = read(selection.measurements, points, noises).filter(({ at }) => at.every(Number.isFinite));
  const others = otherFit ? read(selection.tracks, otherFit.means, otherFit.covariances) : [];
  const marks = [...tracks, ...measurements, ...others];
  periods.forEach((period, axis) => {
    const unwrap = unwrapper(
      marks.map((mark) => mark.at[axis]),
      period,
    );
    for (const mark of marks) mark.at[axis] = unwrap(mark.at[axis]);
  });
  return { tracks, measurements, others, marks };
}

/** The strongest last, so that they are drawn on top. */
function linksOf(run, tracks, measurements) {
  const drawn = new Map(measurements.map((mark) => [mark.index, mark]));
  const links = [];
  for (const track of tracks) {
    eachOfTrack(run.marginals, track.index, (index, value) => {
      if (value >= FAINTEST && drawn.has(index)) links.push({ track, measurement: drawn.get(index), value });
    });
  }
  return links.sort((one, other) => one.value - other.value);
}

function drawEllipse({ at, ellipse }, axes, kind) {
  const [[x, y], [a, b], [c, d]] = [axes.place(at), ...ellipse.map(axes.stretch)];
  const [xx, xy, yy] = [a * a + c * c, a * b + c * d, b * b + d * d];
  const major = Math.sqrt((xx + yy) / 2 + Math.hypot((xx - yy) / 2, xy));
  const minor = major ? Math.abs(a * d - b * c) / major : 0;
  const transform = `translate(${x} ${y}) rotate(${(90 / Math.PI) * Math.atan2(2 * xy, xx - yy)})`;
  return svg("ellipse", { class: kind, rx: Math.max(major, 0.1), ry: Math.max(minor, 0.1), transform });
}

const drawCross = ([x, y], size) =>
  svg("path", { class: "other-fit", d: `M${x - size},${y}h${2 * size}M${x},${y - size}v${2 * size}` });

/** A link that crosses the cut of a wrapped axis leaves by one edge and comes in by the other. */
function drawLink(run, { track, measurement, value }, axes, periods, size) {
  const step = periods.map((period, axis) => shortWay(measurement.at[axis] - track.at[axis], period));
  const crosses = periods.some(
    (period, axis) => period && Math.abs(measurement.at[axis] - track.at[axis]) > period / 2,
  );
  const [dx, dy] = axes.stretch(step);
  const from = (mark, sign) => `M${axes.place(mark.at)}l${sign * dx},${sign * dy}`;
  return svg(
    "path",
    {
      class: "link",
      ...(run.sensors && { "--hot": sensorColour(run.sensors[measurement.index]) }),
      d: from(track, 1) + (crosses ? from(measurement, -1) : ""),
      "stroke-width": size * (0.2 + value),
      "stroke-opacity": 0.15 + 0.85 * value,
    },
    svg("title", {}, `${eventName(run, track.index, measurement.index)}: ${value}`),
  );
}

/** Each name goes to the corner of its mark that is furthest from the other marks and the names so far. */
function drawNames(named, axes) {
  const taken = named.map(({ mark }) => axes.place(mark.at));
  return named.map(({ mark, name, kind, colour }) => {
    const words = [...name].length > 14 ? `${[...name].slice(0, 13).join("")}…` : name;
    const [x, y] = axes.place(mark.at);
    const half = 3.2 * words.length;
    const others = taken.filter(([u, v]) => u !== x || v !== y);
    const room = ([u, v]) =>
      u < half || u + half > axes.size[0] || v < 6 || v + 6 > axes.size[1]
        ? -Infinity
        : Math.min(...others.map(([s, t]) => Math.max(Math.abs(s - u) - half, Math.abs(t - v) - 6)));
    const spots = [
      [1, -1],
      [-1, -1],
      [1, 1],
      [-1, 1],
    ].map(([across, down]) => [x + across * (half + 5), y + down * 10]);
    const [u, v] = spots.reduce((best, spot) => (room(spot) > room(best) ? spot : best));
    taken.push([u - half, v], [u, v], [u + half, v]);
    return svg("text", { class: `name ${kind}`, x: u, y: v + 4, "text-anchor": "middle", ...colour }, words);
  });
}

function captionOf({ gateProbability, noises, plane, otherFit }, axes, shortened) {
  const contours = `${100 * CONTOUR_PROBABILITY}% contours`;
  const gates =
    gateProbability < 1
      ? `Ellipses are ${noises.length ? "drawn" : "gates"} at probability ${gateProbability}.`
      : `There is no gate: ellipses are ${contours}.`;
  return [
    plane
      ? `Fused posteriors in state axes ${plane.join(" and ")}, with ${contours}. ` +
        "Each measurement is placed through its sensor's model at its likeliest track."
      : gates,
    otherFit && " A track's own fit covers its whole mixture; in the set fit, close tracks trade hypotheses.",
    noises.length > 0 && " Dotted ones are the measurements' own. A pair uses the sum of its two covariances.",
    ` Links widen with probability; those below ${FAINTEST} are left out.`,
    !axes.equal && " The axes have different scales.",
    shortened &&
      ` Only part is drawn (at most ${count(MOST_MARKS)} tracks, as many measurements and ${count(MOST_LINKS)} links):` +
        " pick a cluster to see it alone.",
  ];
}

function draw(run, geometry, selection, width, height) {
  const { tracks, measurements, others, marks } = marksOf(geometry, selection);
  const axes = fitAxes(marks, geometry.periods, width, height);
  const links = linksOf(run, tracks, measurements);
  const crowded = marks.length > 200;
  const size = crowded ? 1.5 : 4;
  const named = [
    ...tracks.map((mark) => ({ mark, name: trackName(run, mark.index), kind: "of-track" })),
    ...measurements.map((mark) => ({
      mark,
      name: measurementName(run, mark.index),
      kind: "of-measurement",
      colour: tint(run, mark.index),
    })),
  ];
  const symbols = named.map(({ mark, name, kind, colour }) => {
    const [x, y] = axes.place(mark.at);
    const title = svg("title", {}, name);
    return kind === "of-track"
      ? svg("rect", { class: "track", x: x - size, y: y - size, width: 2 * size, height: 2 * size }, title)
      : svg("circle", { class: "measurement", cx: x, cy: y, r: size, ...colour }, title);
  });
  const content = svg(
    "svg",
    { width: axes.size[0], height: axes.size[1], class: crowded ? "crowded" : "" },
    tracks.map((mark) => drawEllipse(mark, axes, geometry.gateProbability < 1 ? "gate" : "gate contour")),
    others.map((mark) => [drawEllipse(mark, axes, "other-fit"), drawCross(axes.place(mark.at), size)]),
    measurements.map((mark) => mark.ellipse && drawEllipse(mark, axes, "noise")),
    links.slice(-MOST_LINKS).map((link) => drawLink(run, link, axes, geometry.periods, size)),
    symbols,
    named.length <= MOST_NAMES && drawNames(named, axes),
  );
  const label = "Tracks, measurements and their links. The table of marginals has the same probabilities.";
  const drawn = tracks.length + measurements.length;
  const shortened = drawn < selection.tracks.length + selection.measurements.length || links.length > MOST_LINKS;
  return {
    picture: svg(
      "svg",
      { role: "img", "aria-label": label },
      svg("g", { transform: `translate(${axes.left} 1)` }, axes.grid, content),
    ),
    caption: captionOf(geometry, axes, shortened),
  };
}

/** The card, and a function that draws a selection of tracks and measurements in it. */
export function sceneCard(run, geometry) {
  const swatch = (shape) => svg("svg", { width: 12, height: 12, "aria-hidden": true }, shape);
  const dot = (colour) => swatch(svg("circle", { class: "measurement", cx: 6, cy: 6, r: 4.5, ...colour }));
  const sensors = [...new Set(run.sensors)].slice(0, MOST_SENSORS);
  const legend = html(
    "div",
    { class: "legend" },
    swatch(svg("rect", { class: "track", x: 2, y: 2, width: 8, height: 8 })),
    geometry.otherFit
      ? [FITS[geometry.fit], swatch(drawCross([6, 6], 5)), FITS[geometry.fit === "set" ? "track" : "set"]]
      : "track",
    run.sensors
      ? sensors.map((sensor) => [dot({ "--point": sensorColour(sensor) }), `sensor ${sensor}`])
      : [dot(), "measurement"],
  );
  const [plot, caption] = [html("div", { class: "plot" }), html("div")];
  let selection, drawnWidth;
  const redraw = () => {
    drawnWidth = plot.clientWidth;
    if (!drawnWidth) return;
    const drawing = draw(run, geometry, selection, drawnWidth, plot.clientHeight);
    plot.replaceChildren(drawing.picture);
    caption.replaceChildren(note(drawing.caption));
  };
  new ResizeObserver(() => requestAnimationFrame(() => plot.clientWidth !== drawnWidth && redraw())).observe(plot);
  return {
    element: html("section", { class: "card scene" }, heading("Scene", legend), plot, caption),
    show(view) {
      if (view.selection === selection) return;
      selection = view.selection;
      redraw();
    },
  };
}

/** In place of the scene, which takes each row of the means for a track. */
export function mixturesCard() {
  const reason =
    "Tracks that are mixtures are not drawn, since no one ellipse is their gate. " +
    "Save the answer for their posterior_weights.";
  return { element: html("section", { class: "card" }, heading("Scene"), note(reason)), show() {} };
}
