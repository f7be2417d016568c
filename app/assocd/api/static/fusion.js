// Several sensors: which sensor each measurement is from, and a plane of the state space to draw them all in.

import { CONTOUR_PROBABILITY, numbers } from "./geometry.js";
import { eachOfTrack } from "./marginals.js";
import { dimensionOf, placeMeasurements, slopesOf } from "./placing.js";

const FITS = { track: "own fit", set: "set fit" };
export const COLOURS = 6; // --sensor-0 and so on, in theme.css

export const sensorColour = (sensor) => `var(--sensor-${sensor % COLOURS})`;

/** From a `hypotheses` or a `multisensor` that the server has accepted; undefined if sensors are not known. */
export function sensorsOf(hypotheses, scene) {
  if (!scene?.sensors) {
    const given = numbers(hypotheses?.measurement_sensors);
    return given.length ? given : undefined;
  }
  const counts = [scene.sensors].flat().map((sensor) => numbers(sensor.measurements).length / dimensionOf(sensor));
  return Float64Array.from(counts.flatMap((length, sensor) => Array(length).fill(sensor)));
}

/** Each measurement's likeliest track, or -1. */
function likeliestTracks(marginals) {
  const best = new Float64Array(marginals.clutter.length);
  const tracks = new Int32Array(best.length).fill(-1);
  marginals.miss.forEach((_, track) =>
    eachOfTrack(marginals, track, (measurement, value) => {
      if (value > best[measurement]) [best[measurement], tracks[measurement]] = [value, track];
    }),
  );
  return tracks;
}

/**
 * The axes that a sensor sees, those seen by most sensors first. Then come those that most rows of their matrices read,
 * and the earliest row, which puts a position before the velocity that only a Doppler row reads.
 */
function seenAxes(sensors, size) {
  const axes = Array.from({ length: size }, (_, axis) => ({ axis, sensors: 0, rows: 0, first: Infinity }));
  for (const sensor of sensors) {
    const [slopes, d] = [slopesOf(sensor, size), dimensionOf(sensor)];
    for (const each of axes) {
      const rows = new Set(slopes.flatMap((slope, row) => (slope[each.axis] ? [row % d] : [])));
      each.sensors += rows.size > 0;
      each.rows += rows.size;
      each.first = Math.min(each.first, ...rows);
    }
  }
  return axes
    .filter(({ rows }) => rows)
    .sort((one, other) => other.sensors - one.sensors || other.rows - one.rows || one.first - other.first)
    .map(({ axis }) => axis);
}

const fitOf = (scene) => (String(scene.posterior).toLowerCase() === "set" ? "set" : "track");
export const otherFitOf = (scene) => (fitOf(scene) === "set" ? "track" : "set");

/** A `multisensor` in all axes of its state, with the `plane` to draw first; or the `reason` why there is none. */
export function fusedGeometryOf(scene, { answer, marginals }, otherAnswer) {
  const [sensors, size] = [[scene.sensors].flat(), answer.posterior_means[0]?.length];
  if (!size) return { reason: "There are no tracks, and measurements are placed by way of a track." };
  const seen = seenAxes(sensors, size);
  if (seen.length < 2) {
    const what = seen.length ? `only axis ${seen[0]}` : "no axis";
    return { reason: `A scene needs two axes, and the sensors see ${what} of the state.` };
  }
  const fitIn = ({ posterior_means, posterior_covariances, time_limit_reached }, fit) => ({
    name: FITS[fit],
    means: posterior_means,
    covariances: posterior_covariances,
    cutShort: time_limit_reached,
  });
  return {
    size,
    plane: seen.slice(0, 2).sort((one, other) => one - other),
    fit: fitIn(answer, fitOf(scene)),
    otherFit: otherAnswer && fitIn(otherAnswer, otherFitOf(scene)),
    placed: placeMeasurements(scene, size, likeliestTracks(marginals)),
    linearised: sensors.some((sensor) => numbers(sensor.predicted_measurements).length > 0),
    statePeriods: numbers(scene.state_periods),
  };
}

/** What `fusedGeometryOf` gives, in two of its axes, with the fields that `geometryOf` gives. */
export function inPlane(fused, plane) {
  const pick = (vector) => plane.map((axis) => vector[axis]);
  const project = ({ name, means, covariances }) => ({
    name,
    means: numbers(means.map(pick)),
    covariances: numbers(covariances.map((matrix) => pick(matrix).map(pick))),
  });
  return {
    ...fused,
    ...project(fused.fit),
    plane,
    otherFit: fused.otherFit && project(fused.otherFit),
    points: Float64Array.from(fused.placed.flatMap(({ state }) => pick(state))),
    rough: fused.placed.map(({ rough }) => pick(rough).some(Boolean)),
    noises: [],
    periods: pick(fused.statePeriods).map((period) => period ?? 0),
    gateProbability: 1,
    radius: Math.sqrt(-2 * Math.log1p(-CONTOUR_PROBABILITY)),
  };
}

/** The attributes that give a measurement's element its sensor's colour. */
export const tint = (run, measurement) => (run.sensors ? { "--point": sensorColour(run.sensors[measurement]) } : {});
