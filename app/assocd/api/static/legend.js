// What explains a scene: its symbols, its legend and its caption.

import { html, svg } from "./dom.js";
import { count, counted, trackName } from "./format.js";
import { COLOURS, sensorColour } from "./fusion.js";
import { CONTOUR_PROBABILITY } from "./geometry.js";

const MOST_LISTED = 8; // tracks in a sentence
const MOST_COMPARED = 100; // tracks, each with each
const NEAR = 4; // pixels within which marks coincide
const CONTOUR = `${100 * CONTOUR_PROBABILITY}% contour`;

export const drawSquare = ([x, y], size, title) =>
  svg("rect", { class: "track", x: x - size, y: y - size, width: 2 * size, height: 2 * size }, title);

export const drawDot = ([cx, cy], r, rough, colour, title) =>
  svg("circle", { class: rough ? "measurement rough" : "measurement", cx, cy, r, ...colour }, title);

export const drawCross = ([x, y], size, title) =>
  svg("path", { class: "other-fit", d: `M${x - size},${y}h${2 * size}M${x},${y - size}v${2 * size}` }, title);

/** `hasRough` is whether a measurement in view is roughly placed. */
export function legendOf(run, { fit, otherFit }, hasRough) {
  const entry = (words, width, ...shapes) =>
    html("span", {}, svg("svg", { width, height: 18, "aria-hidden": true }, shapes), words);
  const contour = (kind) => svg("ellipse", { class: kind, cx: 14, cy: 9, rx: 13, ry: 8 });
  const dot = (words, rough, colour) => entry(words, 12, drawDot([6, 9], 4.5, rough, colour));
  const sensors = [...new Set(run.sensors)].slice(0, COLOURS); // after which they repeat
  return [
    fit
      ? entry(`${fit.name}, with its ${CONTOUR}`, 28, contour("gate contour"), drawSquare([14, 9], 4))
      : entry("track", 12, drawSquare([6, 9], 4)),
    otherFit && entry(`${otherFit.name}, with its ${CONTOUR}`, 28, contour("other-fit"), drawCross([14, 9], 5)),
    run.sensors
      ? sensors.map((sensor) => dot(`sensor ${sensor}`, false, { "--point": sensorColour(sensor) }))
      : dot("measurement"),
    hasRough && dot("roughly placed", true, { "--point": "var(--muted)" }),
  ];
}

/** Sentences on the tracks' marks that look like one at this scale. */
export function coincidencesOf(run, { fit, otherFit }, tracks, others, axes) {
  const meet = (one, other) =>
    Math.hypot(...axes.stretch(one.at.map((value, axis) => value - other.at[axis]))) < NEAR;
  const list = (marks) =>
    marks.length > MOST_LISTED
      ? counted(marks.length, "track")
      : marks.map(({ index }) => trackName(run, index)).join(", ");
  const within = (marks, { name }) => {
    const hidden = marks.filter((mark) => marks.some((other) => other !== mark && meet(mark, other)));
    return hidden.length > 0 && `In the ${name}, each of these coincides with another track: ${list(hidden)}. `;
  };
  const same = others.filter((mark, index) => meet(mark, tracks[index]));
  const which = same.length === tracks.length ? "every track" : list(same);
  return [
    same.length > 0 && `The means of the two fits coincide for ${which}. `,
    fit && tracks.length <= MOST_COMPARED && [within(tracks, fit), otherFit && within(others, otherFit)],
  ];
}

export function captionOf({ gateProbability, noises, plane, fit, otherFit, linearised }, hasRough, unplaced) {
  if (!fit) {
    return [
      gateProbability < 1
        ? `Ellipses are ${noises.length ? "drawn" : "gates"} at probability ${gateProbability}.`
        : `There is no gate: ellipses are ${CONTOUR}s.`,
      noises.length > 0 && " Dotted ones are the measurements' own. A pair uses the sum of its two covariances.",
    ];
  }
  return [
    `Fused posteriors in state axes ${plane.join(" and ")}.`,
    otherFit && " A track's own fit covers its whole mixture; in the set fit, close tracks trade hypotheses.",
    " Each measurement is placed through its sensor's model at its likeliest or nearest track.",
    linearised && " For a non-linear sensor, that is accurate only near the track.",
    hasRough && " A hollow one is only roughly placed: its sensor does not fix both axes",
    hasRough && (linearised ? ", or it is far from the track." : "."),
    unplaced > 0 && ` Not drawn: ${count(unplaced)} from a sensor that sees no track.`,
  ];
}
