// A scene in two axes: tracks and their ellipses, measurements, and links weighted by probability.

import { fitAxes } from "./axes.js";
import { heading, html, note, svg } from "./dom.js";
import { count, eventName, measurementName, trackName } from "./format.js";
import { inPlane, sensorColour, tint } from "./fusion.js";
import { ellipseOf, shortWay, unwrapper } from "./geometry.js";
import { captionOf, coincidencesOf, drawCross, drawDot, drawSquare, legendOf } from "./legend.js";
import { eachOfTrack } from "./marginals.js";
import { drawNames } from "./names.js";

const MOST_MARKS = 1500; // of each kind
const MOST_LINKS = 3000;
const MOST_NAMES = 40;
const FAINTEST = 0.001;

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

function draw(run, geometry, selection, width, height) {
  const { fit, otherFit, periods, rough = [] } = geometry;
  const { tracks, measurements, others, marks } = marksOf(geometry, selection);
  const axes = fitAxes(marks, geometry, width, height);
  const links = linksOf(run, tracks, measurements);
  const crowded = marks.length > 200;
  const size = crowded ? 1.5 : 4;
  const ofTrack = (kind, suffix) => (mark) => ({ mark, name: trackName(run, mark.index), kind, suffix });
  const squares = tracks.map(ofTrack("of-track", otherFit && `, ${fit.name}`));
  const crosses = others.map(ofTrack("of-other-fit", otherFit && `, ${otherFit.name}`));
  const dots = measurements.map((mark) => ({
    mark,
    name: measurementName(run, mark.index),
    suffix: rough[mark.index] ? ", roughly" : "",
    kind: "of-measurement",
    colour: tint(run, mark.index),
  }));
  const fitted = [...squares, ...crosses];
  const named = [[...fitted, ...dots], fitted, []].find((all) => all.length <= MOST_NAMES);
  const title = ({ name, suffix = "" }) => svg("title", {}, name + suffix);
  const at = ({ mark }) => axes.place(mark.at);
  const content = svg(
    "svg",
    { width: axes.size[0], height: axes.size[1], class: crowded ? "crowded" : "" },
    tracks.map((mark) => drawEllipse(mark, axes, geometry.gateProbability < 1 ? "gate" : "gate contour")),
    others.map((mark) => drawEllipse(mark, axes, "other-fit")),
    measurements.map((mark) => mark.ellipse && drawEllipse(mark, axes, "noise")),
    links.slice(-MOST_LINKS).map((link) => drawLink(run, link, axes, periods, size)),
    // A posterior often lies on a measurement, so each symbol is larger or thinner than those that may cover it.
    squares.map((each) => drawSquare(at(each), fit ? 1.4 * size : size, title(each))),
    dots.map((each) => drawDot(at(each), size, rough[each.mark.index], each.colour, title(each))),
    crosses.map((each) => drawCross(at(each), 2.2 * size, title(each))),
    drawNames(named, axes),
  );
  const label = "Tracks, measurements and their links. The table of marginals has the same probabilities.";
  const shortened =
    Math.max(selection.tracks.length, selection.measurements.length) > MOST_MARKS || links.length > MOST_LINKS;
  const unplaced = Math.min(selection.measurements.length, MOST_MARKS) - measurements.length;
  const hasRough = measurements.some(({ index }) => rough[index]);
  return {
    picture: svg(
      "svg",
      { role: "img", "aria-label": label },
      svg("g", { transform: `translate(${axes.left} 1)` }, axes.grid, content),
    ),
    legend: legendOf(run, geometry, hasRough),
    caption: [
      html("b", {}, coincidencesOf(run, geometry, tracks, others, axes)),
      captionOf(geometry, hasRough, unplaced),
      ` Links widen with probability; those below ${FAINTEST} are left out.`,
      !axes.equal && " The axes have different scales.",
      shortened &&
        ` Only part is drawn (at most ${count(MOST_MARKS)} tracks, as many measurements and ` +
          `${count(MOST_LINKS)} links): pick a cluster to see it alone.`,
    ],
  };
}

/** A list of the state's axes for each side of the plane. Choosing the other side's axis swaps the two. */
function planeChooser(size, plane, turnTo) {
  return ["Across", "Up"].map((name, side) => {
    const change = ({ target: { selectedIndex: axis } }) => {
      const before = plane();
      turnTo(before.map((own, each) => (each === side ? axis : own === axis ? before[side] : own)));
    };
    const options = Array.from({ length: size }, (_, axis) => html("option", {}, `axis ${axis}`));
    return html("label", {}, name, html("select", { "aria-label": name, change }, options));
  });
}

/** The card, and a function that draws a view in it. `turnTo(plane)` asks for two other axes of the state. */
export function sceneCard(run, turnTo) {
  const { reason, size, fit, otherFit } = run.geometry;
  if (reason) return { element: html("section", { class: "card" }, heading("Scene"), note(reason)), show() {} };
  const [legend, plot, caption] = [html("div"), html("div", { class: "plot" }), html("div")];
  let selection, plane, drawnWidth;
  const redraw = () => {
    drawnWidth = plot.clientWidth;
    if (!drawnWidth) return;
    const geometry = fit ? inPlane(run.geometry, plane) : run.geometry;
    const drawing = draw(run, geometry, selection, drawnWidth, plot.clientHeight);
    legend.replaceChildren(html("div", { class: "legend" }, drawing.legend));
    plot.replaceChildren(drawing.picture);
    caption.replaceChildren(note(drawing.caption));
  };
  new ResizeObserver(() => requestAnimationFrame(() => plot.clientWidth !== drawnWidth && redraw())).observe(plot);
  const badges = [fit, otherFit].map(
    (each) => each?.cutShort && html("span", { class: "badge warn" }, `${each.name}: time limit reached`),
  );
  const top = heading("Scene", badges, size > 2 && planeChooser(size, () => plane, turnTo));
  return {
    element: html("section", { class: "card scene" }, top, legend, plot, caption),
    show(view) {
      const wanted = view.plane ?? run.geometry.plane;
      if (view.selection === selection && wanted === plane) return;
      [selection, plane] = [view.selection, wanted];
      top.querySelectorAll("select").forEach((select, side) => (select.selectedIndex = plane[side]));
      redraw();
    },
  };
}
