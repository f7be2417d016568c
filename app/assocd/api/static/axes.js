// Fitting a scene into a rectangle of pixels, and the grid behind it.

import { svg } from "./dom.js";
import { figure } from "./format.js";
import { ticksOf } from "./geometry.js";

/** The span of one axis that holds every mark, each a position and the ellipse around it. */
function spanOf(marks, axis, period) {
  let [low, high] = [Infinity, -Infinity];
  for (const { at, ellipse } of marks) {
    const reach = ellipse ? Math.min(Math.hypot(ellipse[0][axis], ellipse[1][axis]), period / 2 || Infinity) : 0;
    [low, high] = [Math.min(low, at[axis] - reach), Math.max(high, at[axis] + reach)];
  }
  const middle = low / 2 + high / 2;
  return { middle, length: 1.08 * Math.max(high - low, 1e-13 * Math.abs(middle)) || 2 };
}

/** The axes share a scale unless one wraps or their spans are so unlike that their units probably are too. */
export function fitAxes(marks, { plane, periods }, width, height) {
  const spans = periods.map((period, axis) => spanOf(marks, axis, period));
  const equal = !periods.some(Boolean) && Math.abs(Math.log(spans[0].length / spans[1].length)) < Math.log(5);
  const ticks = (axis, length, wanted) =>
    ticksOf(spans[axis].middle - length / 2, spans[axis].middle + length / 2, Math.max(wanted, 3));
  const label = (tick) => figure(tick, 14);
  const left = 32 + 6.5 * Math.max(2, ...ticks(1, spans[1].length, 7).map((tick) => label(tick).length));
  const size = [Math.max(width - left - 1, 50), height - 37];
  const fits = spans.map((span, axis) => size[axis] / span.length);
  const scales = equal ? fits.map(() => Math.min(...fits)) : fits;
  const stretch = ([x, y]) => [x * scales[0], -y * scales[1]];
  const place = (at) =>
    stretch(at.map((value, axis) => value - spans[axis].middle)).map((offset, axis) => offset + size[axis] / 2);

  const title = (axis) => `axis ${plane[axis]}${periods[axis] ? `, period ${figure(periods[axis], 6)}` : ""}`;
  const text = (x, y, anchor, words, extra) => svg("text", { x, y, "text-anchor": anchor, ...extra }, words);
  const grid = svg(
    "g",
    { "aria-hidden": true },
    ticks(0, size[0] / scales[0], Math.floor(size[0] / 55)).map((tick) => {
      const [x] = place([tick, 0]);
      const fitsIn = x + 3.5 * label(tick).length < size[0];
      return [
        svg("line", { class: "grid", x1: x, x2: x, y2: size[1] }),
        fitsIn && text(x, size[1] + 15, "middle", label(tick)),
      ];
    }),
    ticks(1, size[1] / scales[1], 7).map((tick) => {
      const [, y] = place([0, tick]);
      return [svg("line", { class: "grid", x2: size[0], y1: y, y2: y }), y > 5 && text(-6, y + 4, "end", label(tick))];
    }),
    svg("rect", { class: "border", width: size[0], height: size[1] }),
    text(size[0] / 2, size[1] + 32, "middle", title(0)),
    text(-size[1] / 2, 11 - left, "middle", title(1), { transform: "rotate(-90)" }),
  );
  return { left, size, equal, place, stretch, grid };
}
