// Writing each mark's name beside it, where there is most room.

import { svg } from "./dom.js";

const LONGEST = 14; // characters of an id
const ROOM = 2; // pixels around a name that are enough
const CORNERS = [
  [1, -1],
  [-1, -1],
  [1, 1],
  [-1, 1],
];

/** Each of `named` is a mark, its name and perhaps a suffix. A name that has to stand off gets a line to its mark. */
export function drawNames(named, axes) {
  // Boxes, each as its centre, half its width and half its height.
  const taken = named.map(({ mark }) => [...axes.place(mark.at), 4, 4]);
  return named.map(({ mark, name, suffix = "", kind, colour }) => {
    const words = ([...name].length > LONGEST ? `${[...name].slice(0, LONGEST - 1).join("")}…` : name) + suffix;
    const [x, y] = axes.place(mark.at);
    const half = 3.2 * words.length;
    const room = ({ u, v }, boxes) =>
      u < half || u + half > axes.size[0] || v < 6 || v + 6 > axes.size[1]
        ? -Infinity
        : Math.min(1000, ...boxes.map(([s, t, w, h]) => Math.max(Math.abs(s - u) - half - w, Math.abs(t - v) - 6 - h)));
    const spots = [0, 1, 2, 3, 4].flatMap((ring) =>
      CORNERS.map(([across, down]) => {
        const edge = [x + across * (7 + 12 * ring), y + down * (11 + 14 * ring)];
        return { ring, edge, u: edge[0] + across * half, v: edge[1] };
      }),
    );
    const others = taken.filter(([s, t]) => s !== x || t !== y);
    // The last term breaks ties, and so keeps a name off the links to its neighbours.
    const worth = (spot) => Math.min(room(spot, taken), ROOM) - ROOM * spot.ring + room(spot, others) / 1000;
    const { ring, edge, u, v } = spots.reduce((best, spot) => (worth(spot) > worth(best) ? spot : best));
    taken.push([u, v, half, 6]);
    return [
      ring > 0 && svg("path", { class: "leader", d: `M${x},${y}L${edge}` }),
      svg("text", { class: `name ${kind}`, x: u, y: v + 4, "text-anchor": "middle", ...colour }, words),
    ];
  });
}
