"""Select the pairs that patches weigh exactly, and the size of patch that each cluster can afford.

A pair's *strength* is the larger of its BP belief and half its scaled weight (see `write_scaled` in `bp.messages`).
Beliefs alone would not do, since BP all but rules out the lighter way round a heavy cycle. The scaled weight is large
if the pair is the best alternative of a track that BP is sure of.

A pair is *strong* if its strength is above a threshold. A *weak* pair is left to BP: its messages are added to its
track's miss weight and to its measurement's clutter weight.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Packed, Records, signed, unsigned
from assocd.graph.clusters import BP, MEASUREMENTS, TRACKS, Beliefs, Clusters, node_count, pair_of, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.lanes import LANES

# The neighbours in a patch. Tables are worked on four entries at a time, which takes two neighbours. A patch cannot be
# stopped halfway, so it must stay short.
MIN_NEIGHBOURS, MAX_NEIGHBOURS = 2, 16
SPARE_ROWS = 3  # the rows of a column before the neighbours': for clutter, for tracks outside, and for the centre
FAINT = 1e-20  # a weight that is negligible beside sums of about 1; products of smaller singles would underflow
# In a dense cluster, gathering even a small patch is costly. So gathering counts for at most half of the allowance,
# and may take up to this many allowances.
_GATHERING = 15
_A_MEMBER, _A_VISIT = 100.0, 3  # operations in gathering: for each member of a patch, and each rival that it looks at
_TERMS_AN_OPERATION = 50  # terms of the tables' sums that count as one operation

# A strong pair, as seen from one of its nodes.
LINK = np.dtype(
    [
        ("node", np.uint32),  # at the other end
        ("weight", np.float32),  # BP's scaled weight
        ("belief", np.float32),  # BP's probability
        ("strength", np.float32),
    ]
)
# The size and the cost of one cluster's patches.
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


class PatchLimits(NamedTuple):
    """What patches may spend."""

    allowances: Floats  # (C,): the operations that the effort allows each cluster; gathering may pass them
    ceilings: Floats  # (C,): the operations that there is time for in each cluster
    total: float  # operations, for all clusters together
    memory: float  # bytes, for the tables and columns of one task


@kernel
def select(
    packed_clusters: Packed,
    packed_beliefs: Packed,
    scaled: Floats,
    threshold: float,
    packed_limits: Packed,
    packed_strong: Packed,
    sized: Records,
) -> None:
    """Fill a `Strong` with the pairs whose strength is above `threshold`, and `sized` with each cluster's patch size.

    Only clusters that have BP's answer without a proven error get any. `sized` (C,) of SIZED must come as zeros.
    """
    clusters, beliefs, strong = Clusters(*packed_clusters), Beliefs(*packed_beliefs), Strong(*packed_strong)
    allowances, ceilings, operations, memory = PatchLimits(*packed_limits)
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
    """Write into `sized[cluster]` the largest patch that fits the `allowance`, the `operations` and the `memory`.

    `starts` are those of `Strong`. The cost has two parts: gathering each patch's members, and summing its tables.
    """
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
        gathering = (size + 1) * (_A_MEMBER * tracks + _A_VISIT * visits)
        tables = steps * (size + 4) * (1 << size) / _TERMS_AN_OPERATION
        cells = LANES * (((own["widest"] + 2) << size) + (size + 1) * (own["widest"] + 1) * (size + SPARE_ROWS))
        costly = tables + min(gathering, allowance / 2) > allowance or gathering > _GATHERING * allowance
        if costly or tables + gathering > operations or 4.0 * cells > memory:
            break
        own["neighbours"], own["cost"], own["cells"] = size, tables + gathering, cells
