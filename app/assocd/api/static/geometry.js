// The geometry of a 2-D Gaussian scene, in its own units.

const DEFAULT_GATE_PROBABILITY = 0.9999;
export const CONTOUR_PROBABILITY = 0.95;

// Flattening also reads MATLAB's forms, which drop the levels of length 1.
export const numbers = (value) =>
  Float64Array.from([value].flat(Infinity).filter((entry) => typeof entry === "number"));

/** From a `gaussian` that the server has accepted; only a `reason` unless it is 2-D. */
export function geometryOf(scene, trackCount, measurementCount) {
  const [means, points] = [numbers(scene.means), numbers(scene.measurements)];
  const size = (means.length + points.length) / (trackCount + measurementCount);
  if (!size) return { reason: "There are no tracks and no measurements." };
  if (size !== 2) return { reason: `A gaussian is drawn only in two dimensions, and this one has ${size}.` };
  const gateProbability = numbers(scene.gate_probability)[0] ?? DEFAULT_GATE_PROBABILITY;
  const periods = numbers(scene.periods);
  return {
    plane: [0, 1],
    means,
    points,
    covariances: numbers(scene.covariances),
    noises: numbers(scene.measurement_covariances),
    periods: periods.length ? [...periods] : [0, 0],
    gateProbability,
    // The root of the chi-square quantile, which has a closed form in two dimensions.
    radius: Math.sqrt(-2 * Math.log1p(-(gateProbability < 1 ? gateProbability : CONTOUR_PROBABILITY))),
  };
}

/** The two columns of a matrix that maps the unit circle to the ellipse of covariance `index`, singular or not. */
export function ellipseOf(covariances, index, radius) {
  const [xx, , xy, yy] = covariances.subarray(4 * index, 4 * index + 4);
  const slant = xx > 0 ? xy / Math.sqrt(xx) : 0;
  const root = [
    [Math.sqrt(Math.max(xx, 0)), slant],
    [0, Math.sqrt(Math.max(yy - slant * slant, 0))],
  ];
  return root.map((column) => column.map((entry) => radius * entry));
}

const modulo = (value, period) => ((value % period) + period) % period;

/** A difference, taken the short way round. */
export const shortWay = (difference, period) =>
  period ? difference - period * Math.round(difference / period) : difference;

/** A function that lays a wrapped axis out flat, cut in the widest gap between `values`. */
export function unwrapper(values, period) {
  if (!period) return (value) => value;
  const sorted = values.toSorted((one, other) => modulo(one, period) - modulo(other, period));
  const turns = sorted.map((value) => modulo(value, period));
  const gaps = turns.map((turn, index) => turn - (index ? turns[index - 1] : turns.at(-1) - period));
  const widest = gaps.indexOf(Math.max(...gaps));
  const cut = sorted[widest] - gaps[widest] / 2;
  return (value) => value - period * Math.floor((value - cut) / period);
}

/** About `wanted` round numbers from `low` to `high`. */
export function ticksOf(low, high, wanted) {
  const rough = (high - low) / wanted;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: wanted + 1 }, (_, index) => (first + index) * step).filter((tick) => tick <= high);
}
