// Several sensors: which sensor each measurement is from, and a plane of the state space to draw them all in.

import { CONTOUR_PROBABILITY, numbers, shortWay } from "./geometry.js";
import { eachOfTrack } from "./marginals.js";

const NOWHERE = { track: 0, step: [Infinity, Infinity] }; // for a measurement of a sensor that sees no track
const COLOURS = 6; // --sensor-0 and so on, in theme.css

export const sensorColour = (sensor) => `var(--sensor-${sensor % COLOURS})`;

function dimensionOf(sensor) {
  const [shared, own] = [numbers(sensor.noise_covariance), numbers(sensor.measurement_covariances)];
  return own.length ? own.length / numbers(sensor.measurements).length : Math.round(Math.sqrt(shared.length)) || 1;
}

/** Like `numbers`, but the null or "NaN" of a track that is out of sight keeps its place. */
const withGaps = (value) =>
  numbers(value).length ? Float64Array.from([value].flat(Infinity), (entry) => Number(entry ?? NaN)) : numbers([]);

/** From a `hypotheses` or a `multisensor` that the server has accepted; undefined if sensors are not known. */
export function sensorsOf(hypotheses, scene) {
  if (!scene?.sensors) {
    const given = numbers(hypotheses?.measurement_sensors);
    return given.length ? given : undefined;
  }
  const counts = [scene.sensors].flat().map((sensor) => numbers(sensor.measurements).length / dimensionOf(sensor));
  return Float64Array.from(counts.flatMap((length, sensor) => Array(length).fill(sensor)));
}

const times = (matrix, vector) =>
  Array.from({ length: matrix.length / vector.length }, (_, row) =>
    vector.reduce((sum, value, column) => sum + value * matrix[row * vector.length + column], 0),
  );

/** The step in the plane that best explains an innovation. Where only one direction is seen, the shortest. */
function stepFor(innovation, jacobian, variances, plane) {
  const size = jacobian.length / innovation.length;
  let [xx, xy, yy, x, y] = [0, 0, 0, 0, 0];
  innovation.forEach((value, row) => {
    const [a, b] = plane.map((axis) => jacobian[row * size + axis]);
    const weight = 1 / (variances[row] || 1);
    [xx, xy, yy] = [xx + weight * a * a, xy + weight * a * b, yy + weight * b * b];
    [x, y] = [x + weight * a * value, y + weight * b * value];
  });
  const determinant = xx * yy - xy * xy;
  if (determinant <= 1e-12 * xx * yy) return [x / (xx + yy || 1), y / (xx + yy || 1)];
  return [(yy * x - xy * y) / determinant, (xx * y - xy * x) / determinant];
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

const inPlane = ({ posterior_means, posterior_covariances }, plane) => ({
  means: numbers(posterior_means.map((mean) => plane.map((axis) => mean[axis]))),
  covariances: numbers(
    posterior_covariances.map((matrix) => plane.map((row) => plane.map((axis) => matrix[row][axis]))),
  ),
});

export const fitOf = (scene) => (String(scene.posterior).toLowerCase() === "set" ? "set" : "track");

/** In the first two axes of the state that any sensor sees; undefined if there are fewer. */
export function fusedGeometryOf(scene, { answer, marginals }, otherFit) {
  const [count, sensors] = [marginals.miss.length, [scene.sensors].flat()];
  const [means, size] = [numbers(scene.means), answer.posterior_means[0]?.length ?? 0];
  const slopes = sensors.map((sensor) =>
    numbers(sensor.measurement_matrix).length ? numbers(sensor.measurement_matrix) : withGaps(sensor.jacobians),
  );
  const isSeen = (axis) => slopes.some((each) => each.some((value, index) => value && index % size === axis));
  const plane = [...Array(size).keys()].filter(isSeen).slice(0, 2);
  if (plane.length < 2) return;

  let priors = Array.from({ length: count }, (_, track) => [...means.subarray(track * size, (track + 1) * size)]);
  const [points, likeliest] = [[], likeliestTracks(marginals)];
  sensors.forEach((sensor, index) => {
    const [found, noise, noises, periods, motion, motions] = [
      "measurements",
      "noise_covariance",
      "measurement_covariances",
      "periods",
      "transition_matrix",
      "transition_matrices",
    ].map((name) => numbers(sensor[name]));
    const motionOf = (track) => (motion.length ? motion : motions.subarray(track * size ** 2, (track + 1) * size ** 2));
    if (motion.length + motions.length) priors = priors.map((state, track) => times(motionOf(track), state));
    const [d, predicted] = [dimensionOf(sensor), withGaps(sensor.predicted_measurements)];
    const place = (first, track) => {
      const own = predicted.length ? track * d * size : 0;
      const jacobian = slopes[index].subarray(own, own + d * size);
      const expected = predicted.length ? predicted.subarray(track * d) : times(jacobian, priors[track]);
      const innovation = found.slice(first, first + d).map((z, row) => shortWay(z - expected[row], periods[row]));
      const variance = (cell) => (noise[cell] ?? 0) + (noises[first * d + cell] ?? 0);
      const variances = innovation.map((_, row) => variance(row * (d + 1)));
      return { track, step: stepFor(innovation, jacobian, variances, plane) };
    };
    for (let first = 0; first < found.length; first += d) {
      const owner = likeliest[points.length / 2];
      const tracks = owner >= 0 ? [owner] : [...priors.keys()].slice(0, 200);
      const { track, step } = tracks
        .map((each) => place(first, each))
        .reduce((best, next) => (Math.hypot(...next.step) < Math.hypot(...best.step) ? next : best), NOWHERE);
      points.push(...plane.map((axis, along) => priors[track][axis] + step[along]));
    }
  });
  return {
    plane,
    ...inPlane(answer, plane),
    fit: fitOf(scene),
    otherFit: otherFit && inPlane(otherFit, plane),
    points: Float64Array.from(points),
    noises: [],
    periods: plane.map((axis) => numbers(scene.state_periods)[axis] ?? 0),
    gateProbability: 1,
    radius: Math.sqrt(-2 * Math.log1p(-CONTOUR_PROBABILITY)),
  };
}

/** The attributes that give a measurement's element its sensor's colour. */
export const tint = (run, measurement) => (run.sensors ? { "--point": sensorColour(run.sensors[measurement]) } : {});
