"""The pairs that patches weigh exactly, and how large a patch each cluster can afford.

A *weak* pair is left to BP: its messages are added to its track's miss weight and its measurement's clutter weight.
Beliefs alone do not show which are weak, since BP all but rules out the lighter way round a heavy cycle. A pair's
scaled weight does: it is large if the pair is the best alternative of a track that BP is sure of.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Records, signed, unsigned
from assocd.graph.clusters import BP, MEASUREMENTS, TRACKS, Beliefs, Clusters, node_count, pair_of, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.lanes import LANES

MIN_NEIGHBOURS, MAX_NEIGHBOURS = 2, 16  # a table is stepped in fours, and a patch cannot be stopped halfway
SPARE_ROWS = 3  # of a column, before the neighbours' own
FAINT = 1e-20  # beside sums of about 1; products of smaller singles would only underflow
# In a dense cluster, gathering even a small patch is costly. It may take so many allowances, and leaves half of one.
_GATHERING = 15

LINK = np.dtype([("node", np.uint32), ("weight", np.float32), ("belief", np.float32), ("strength", np.float32)])
SIZED = np.dtype(
    [
        ("neighbours", np.int64),  # in a patch; 0 if the cluster gets none
        ("cost", np.float64),  # operations for the whole cluster
        ("widest", np.int64),  # the most strong pairs of a track
        ("cells", np.int64),  # singles in the tables and columns
    ]
)


class Strong(NamedTuple):
    """The strong pairs, listed from both ends. The weights are BP's scaled ones."""

    starts: Indices  # (N + 1,): node v has the links from starts[v] up to starts[v + 1]
    links: Records  # of LINK
    rest: Floats  # (N,): a node's weight for taking no strong pair
    weak: Floats  # (E,): a weak pair's part of its track's `rest`; -1 for a strong one


@kernel
def select(
    graph: Any,
    blank: Any,
    scaled: Floats,
    threshold: float,
    allowances: Floats,
    ceilings: Floats,
    operations: float,
    memory: float,
    empty: Any,
    sized: Records,
) -> None:
    """For each cluster that BP did not solve exactly, its strong pairs and the largest patch that it can afford."""
    clusters, beliefs, strong = Clusters(*graph), Beliefs(*blank), Strong(*empty)
    count = signed(0)
    for side in range(2):
        for cluster in range(sized.size):
            wanted = beliefs.figures[cluster]["stage"] == BP and math.isnan(beliefs.figures[cluster]["error"])
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                strong.starts[node] = count
                rest = beliefs.left_out[node] if side == MEASUREMENTS else scaled[strong.weak.size + node]
                for slot in slots_of(clusters, signed(node)) if wanted else range(unsigned(0), unsigned(0)):
                    pair, link = unsigned(pair_of(clusters, signed(slot))), strong.links[unsigned(count)]
                    belief, weight = beliefs.pairs[pair], scaled[pair]
                    strength = max(belief, weight / 2)
                    is_strong = strength > threshold
                    link["node"], link["strength"] = clusters.neighbours[slot], strength
                    link["weight"], link["belief"] = weight * (weight > FAINT), belief * (belief > FAINT)
                    count += is_strong
                    if side == TRACKS:
                        belief = weight / max(1 - belief, 0.5)
                        strong.weak[pair] = -1.0 if is_strong else belief
                    rest += 0.0 if is_strong else belief
                strong.rest[node] = rest
    strong.starts[clusters.optional.size] = count
    for cluster in range(sized.size):
        if beliefs.figures[cluster]["stage"] == BP and math.isnan(beliefs.figures[cluster]["error"]):
            available = min(operations, ceilings[cluster])
            _size(clusters, cluster, strong.starts, allowances[cluster], available, memory, sized)
            operations -= sized[cluster]["cost"]


@leaf
def _size(
    clusters: Clusters,
    cluster: int,
    starts: Indices,
    allowance: float,
    operations: float,
    memory: float,
    sized: Records,
) -> None:
    own, visits, links = sized[cluster], 0.0, 0.0
    for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
        own["widest"] = max(own["widest"], signed(starts[track + 1] - starts[track]))
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        rivals = float(starts[node + 1] - starts[node])
        visits, links = visits + rivals * rivals, links + rivals
    tracks = node_count(clusters, cluster, signed(TRACKS))
    measurements = node_count(clusters, cluster, signed(MEASUREMENTS))
    for size in range(MIN_NEIGHBOURS, max(min(tracks - 1, MAX_NEIGHBOURS), MIN_NEIGHBOURS) + 1):
        steps = links + min(links * (1 + size / 4), float(tracks * measurements))
        gathering, tables = (size + 1) * (100.0 * tracks + 3 * visits), steps * (size + 4) * (1 << size) / 50
        cells = LANES * (((own["widest"] + 2) << size) + (size + 1) * (own["widest"] + 1) * (size + SPARE_ROWS))
        costly = tables + min(gathering, allowance / 2) > allowance or gathering > _GATHERING * allowance
        if costly or tables + gathering > operations or 4.0 * cells > memory:
            break
        own["neighbours"], own["cost"], own["cells"] = size, tables + gathering, cells
