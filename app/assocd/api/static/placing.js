// Placing a sensor's measurements in the state space, by inverting its linear model at a track: the likeliest, or the
// nearest for a measurement in no gate. What the sensor does not see is taken from that track. A request holds only a
// non-linear sensor's Jacobians, so the true place of a measurement far from the track is not known.

import { numbers, shortWay } from "./geometry.js";

const MOST_TRIED = 200; // tracks, for a measurement that is in no gate
const FAR = 4; // standard deviations from a prediction, past which a Jacobian is not trusted
const BENT = 0.2; // the same, as a share of the distance from the sensor
const LOOSE = 0.01; // the share of an axis's variance that a sensor may leave, and still fix that axis

export function dimensionOf(sensor) {
  const [shared, own] = [numbers(sensor.noise_covariance), numbers(sensor.measurement_covariances)];
  return own.length ? own.length / numbers(sensor.measurements).length : Math.round(Math.sqrt(shared.length)) || 1;
}

/** Like `numbers`, but the null or "NaN" of a track that is out of sight keeps its place. */
const withGaps = (value) =>
  numbers(value).length ? Float64Array.from([value].flat(Infinity), (entry) => Number(entry ?? NaN)) : numbers([]);

const rowsOf = (flat, width) =>
  Array.from({ length: flat.length / width }, (_, row) => [...flat.subarray(row * width, (row + 1) * width)]);

/** The rows of a sensor's matrix, or those of each track's Jacobian in turn. */
export const slopesOf = ({ measurement_matrix, jacobians }, size) =>
  rowsOf(numbers(measurement_matrix).length ? numbers(measurement_matrix) : withGaps(jacobians), size);

/** Over the length of `one`. */
const dot = (one, other) => one.reduce((sum, value, index) => sum + value * other[index], 0);
const plus = (one, factor, other) => one.map((value, index) => value + factor * other[index]);
const times = (rows, vector) => rows.map((row) => dot(row, vector));

/** Gram-Schmidt on the first `length` entries of each vector; the rest are carried along. Dependent vectors go. */
function orthonormal(vectors, length) {
  const norm = (vector) => Math.hypot(...vector.slice(0, length));
  const basis = [];
  for (const vector of vectors) {
    const rest = basis.reduce((left, unit) => plus(left, -dot(unit.slice(0, length), left), unit), vector);
    if (norm(rest) > 1e-9 * norm(vector)) basis.push(rest.map((value) => value / norm(rest)));
  }
  return basis;
}

/** The shortest x that minimises |rows x - values|, and for each entry of x whether the rows leave it free. */
function leastSquares(rows, values) {
  const [d, size] = [rows.length, rows[0].length];
  const seen = orthonormal(rows, size);
  const images = orthonormal(
    seen.map((unit) => [...times(rows, unit), ...unit]),
    d,
  );
  const x = images.reduce((sum, image) => plus(sum, dot(values, image), image.slice(d)), Array(size).fill(0));
  return { x, free: x.map((_, axis) => seen.reduce((left, unit) => left - unit[axis] ** 2, 1) > LOOSE) };
}

/** Whether a step is long beside the distance from the sensor, which a range's value over its slope gives. */
function isBent({ rows, expected, innovation }) {
  const slopes = rows.map((row) => Math.hypot(...row) || Infinity);
  const longest = (values) => Math.max(...slopes.map((slope, row) => Math.abs(values[row]) / slope));
  return longest(innovation) > BENT * longest(expected);
}

/**
 * The `state` of each of a sensor's measurements, and for each axis whether that is `rough`. Both are empty if the
 * sensor sees no track. `priors` and `spreads` are each track's mean and standard deviations, and `owners` each
 * measurement's likeliest track, or -1.
 */
function placeEach(sensor, priors, spreads, owners) {
  const [d, size] = [dimensionOf(sensor), priors[0].length];
  const [slopes, predicted] = [slopesOf(sensor, size), rowsOf(withGaps(sensor.predicted_measurements), d)];
  const [noise, noises, periods] = ["noise_covariance", "measurement_covariances", "periods"].map((name) =>
    numbers(sensor[name]),
  );
  const [curved, tried] = [predicted.length > 0, [...priors.keys()].slice(0, MOST_TRIED)];
  return rowsOf(numbers(sensor.measurements), d).map((found, index) => {
    let nearest = { distance: Infinity };
    for (const track of owners[index] >= 0 ? [owners[index]] : tried) {
      const rows = curved ? slopes.slice(track * d, (track + 1) * d) : slopes;
      const expected = curved ? predicted[track] : times(rows, priors[track]);
      const innovation = found.map((value, row) => shortWay(value - expected[row], periods[row]));
      const distance = innovation.reduce((sum, value, row) => sum + value ** 2 / (dot(rows[row], rows[row]) || 1), 0);
      if (distance < nearest.distance) nearest = { distance, track, rows, expected, innovation };
    }
    const { track, rows, innovation } = nearest;
    if (!rows) return { state: [], rough: [] };

    // In standard deviations, of the noise by row and of the track by column, so that units do not matter.
    const variance = (cell) => (noise[cell] ?? 0) + (noises[index * d * d + cell] ?? 0);
    const deviations = found.map((_, row) => Math.sqrt(variance(row * (d + 1))) || 1e-6);
    const spread = spreads[track];
    const scaled = rows.map((slope, row) => slope.map((value, axis) => (value * spread[axis]) / deviations[row]));
    const values = innovation.map((value, row) => value / deviations[row]);
    const { x, free } = leastSquares(scaled, values);
    const isFar = values.some((value, row) => Math.abs(value) > FAR * Math.hypot(1, ...scaled[row]));
    const doubtful = curved && (isFar || isBent(nearest));
    return {
      state: priors[track].map((value, axis) => value + x[axis] * spread[axis]),
      rough: free.map((isFree) => isFree || doubtful),
    };
  });
}

/** `placeEach` for all sensors of a `multisensor` whose states have `size` axes, each at its own time. */
export function placeMeasurements(scene, size, owners) {
  let priors = rowsOf(numbers(scene.means), size);
  const covariances = numbers(scene.covariances);
  const spreads = priors.map((mean, track) =>
    mean.map((_, axis) => Math.sqrt(covariances[track * size ** 2 + axis * (size + 1)]) || 1),
  );
  let first = 0;
  return [scene.sensors].flat().flatMap((sensor) => {
    const shared = rowsOf(numbers(sensor.transition_matrix), size);
    const own = rowsOf(numbers(sensor.transition_matrices), size);
    const motionOf = (track) => (shared.length ? shared : own.slice(track * size, (track + 1) * size));
    if (shared.length + own.length) priors = priors.map((state, track) => times(motionOf(track), state));
    const placed = placeEach(sensor, priors, spreads, owners.subarray(first));
    first += placed.length;
    return placed;
  });
}
