"""The worm: whoever is displaced draws a new place, and displaces its owner in turn. No step is refused or undone.

The *movers* are the tracks or, where those are far fewer, the measurements. Each node has a *place*: a mover is left
out in its own, and paired in any other. Every place is owned by a token: a mover, a *ghost* that stands for nobody, or
the one *marker*. One more token is in the air. An *option* is a token in a place, and a token draws its options by
their balanced shares. So each arrangement is as likely as the product of its options' shares, and those with the
marker in the air are the joint events. A chain's clock counts just them.

A walk can shift any number of tracks at once, which is why high weights, and weights of 0, do not slow it.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, signed, unsigned
from assocd.graph.clusters import Clusters, pair_range
from assocd.kernels.alias import CUT, OTHER, OWN
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.sample.tables import COUNT, FIRST, PLACE, TOGETHER

STEP = 4  # operations, while a cluster's tables fit the processor's nearest caches
AIR, CLOCK = range(2)
_BLOCK = 1 << 11  # steps of each chain between looks at the meter
_ONE, _CELL, _HALF, _LOW = map(np.uint64, (1, 3, 32, 0xFFFFFFFF))
# Of a congruential generator's multiplier (Steele and Vigna, 2022).
_POWERS = tuple(np.uint64(pow(0xF1357AEA2E62A9C5, chain + 1, 2**64)) for chain in range(TOGETHER))
_FEW = 3.0  # however well the chains agree, n joint events leave a standard error of this over n

Words = NDArray[np.uint64]
Counts = NDArray[np.uint32]


@inner_leaf
def _draw(options: Counts, cells: Counts, owners: Counts, chain: int, air: int, word: np.uint64) -> Any:
    """For the token that was displaced from the option `air`: its new option, that one's place, and the owner there."""
    scaled = (word >> _HALF) * options[air + unsigned(COUNT)]
    cell = _CELL * (options[air + unsigned(FIRST)] + (scaled >> _HALF))
    own, other = cells[cell + unsigned(OWN)], cells[cell + unsigned(OTHER)]
    option = unsigned(own if (scaled & _LOW) >> _ONE < cells[cell + unsigned(CUT)] else other)
    place = options[option + unsigned(PLACE)] + chain
    return option, place, unsigned(owners[place])


@inner_leaf
def _displace(owners: Counts, visits: Counts, chain: int, drawn: Any, clock: int, marker: int) -> Any:
    """An option's visits are the times at which it left, less those at which it came. Returns the air and the clock."""
    option, place, displaced = drawn
    owners[place] = option
    visits[option + chain] -= np.uint32(clock)
    visits[displaced + chain] += np.uint32(clock)
    return displaced, clock + unsigned(displaced >= marker)


@kernel
def advance(
    bounds: Indices,
    chosen: Integers,
    options: Counts,
    cells: Counts,
    owners: Counts,
    visits: Counts,
    chains: Words,
    seed: Words,
    steps: Integers,
    first_marker: int,
    taken: Integers,
    meter: Integers,
) -> None:
    """Move `TOGETHER` chains by so many steps in each chosen cluster. Clocks tick at options from `first_marker` on.

    `owners` (place, chain) and `visits` (option, chain) come flat, as the tables do. `chains` (cluster, 2, chain) hold
    what is in the air, and the clock. Where the meter stops them, they stay whole; `taken` counts their steps.
    """
    state, marker = seed[0] | _ONE, unsigned(first_marker)
    for index in range(steps.size):
        air, clocks, left, cluster = chains[index, AIR], chains[index, CLOCK], steps[index], chosen[index]
        if not left:
            continue
        _count_owners(bounds, cluster, owners, visits, clocks, signed(-1))
        a, b, c, d = air[0], air[1], air[2], air[3]
        at_a, at_b, at_c, at_d = clocks[0], clocks[1], clocks[2], clocks[3]
        while left:
            block = min(left, _BLOCK)
            if spend(meter, STEP * TOGETHER * block):
                break
            left -= block
            for _ in range(block):
                # All draw before any writes, so that no load has to wait for a store.
                first = _draw(options, cells, owners, unsigned(0), a, state * _POWERS[0])
                second = _draw(options, cells, owners, unsigned(1), b, state * _POWERS[1])
                third = _draw(options, cells, owners, unsigned(2), c, state * _POWERS[2])
                state *= _POWERS[3]
                fourth = _draw(options, cells, owners, unsigned(3), d, state)
                a, at_a = _displace(owners, visits, unsigned(0), first, at_a, marker)
                b, at_b = _displace(owners, visits, unsigned(1), second, at_b, marker)
                c, at_c = _displace(owners, visits, unsigned(2), third, at_c, marker)
                d, at_d = _displace(owners, visits, unsigned(3), fourth, at_d, marker)
        taken[index] += TOGETHER * (steps[index] - left)
        air[0], air[1], air[2], air[3] = a, b, c, d
        clocks[0], clocks[1], clocks[2], clocks[3] = at_a, at_b, at_c, at_d
        _count_owners(bounds, cluster, owners, visits, clocks, signed(1))
    seed[0] = state


@leaf
def _count_owners(bounds: Indices, cluster: int, owners: Counts, visits: Counts, clocks: Words, sign: int) -> None:
    """As if every owner left its place now, or with a sign of -1 came back."""
    for side in range(2):
        for place in range(TOGETHER * bounds[side, cluster], TOGETHER * bounds[side, cluster + 1]):
            visits[signed(owners[place]) + place % TOGETHER] += np.uint32(sign * signed(clocks[place % TOGETHER]))


@kernel
def summarise(
    graph: Any, chosen: Integers, visits: Counts, chains: Words, means: Floats, variances: Floats, errors: Floats
) -> None:
    """The mean over the chains of each pair and, after those, of each node's being left out; and each mean's variance.

    `errors` get each chosen cluster's largest standard error. One that has seen no joint event keeps its means.
    """
    clusters, groups = Clusters(*graph), visits.shape[0]
    pairs, count = clusters.weights.size, groups * TOGETHER
    clocks = np.empty(count)
    for index in range(chosen.size):
        cluster, total, least, worst = chosen[index], 0.0, math.inf, 0.0
        for chain in range(count):
            clocks[chain] = chains[chain // TOGETHER, index, CLOCK, chain % TOGETHER]
            total, least = total + clocks[chain], min(least, clocks[chain])
        for part in range(3 if total else 0):
            first, last = pair_range(clusters, cluster)
            if part < 2:
                first, last = pairs + clusters.bounds[part, cluster], pairs + clusters.bounds[part, cluster + 1]
            for option in range(unsigned(first), unsigned(last)):
                seen, squares = 0, 0.0
                for group in range(groups):
                    for chain in range(TOGETHER):
                        seen += signed(visits[group, option, chain])
                mean = means[option] = seen / total
                for group in range(groups if seen else 0):
                    for chain in range(TOGETHER):
                        gap = visits[group, option, chain] - mean * clocks[group * TOGETHER + chain]
                        squares += gap * gap
                variances[option] = squares * count / ((count - 1) * total * total)
                worst = max(worst, variances[option])
        errors[index] = max(math.sqrt(worst), _FEW / total) if least else 1.0
