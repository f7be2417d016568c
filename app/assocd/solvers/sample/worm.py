"""The worm sampler: whoever is displaced draws a new place, and displaces its owner in turn.

The *movers* are the tracks or, where those are far fewer, the measurements. Each node has a *place*. A mover in its own
place is left out, and in any other place it is paired with that node. Every place is owned by a *token*: a mover, a
*ghost* that stands for nobody, or the one *marker*. There is one token too many, which is *in the air*.

An *option* is a token in a place. In each step, the token in the air draws one of its options by their balanced shares,
and the owner of that place goes into the air. So each arrangement is as likely as the product of its options' shares.
Those with the marker in the air are the joint events, and a chain's *clock* counts them.

No step is refused or undone. A walk from one joint event to the next can shift any number of tracks, which is why
neither high weights nor weights of 0 slow it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Packed, signed, unsigned
from assocd.graph.clusters import Clusters, pair_range
from assocd.kernels.alias import CUT, OTHER, OWN
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.sample.tables import COUNT, FIRST, PLACE, TOGETHER, Counts, Tables

STEP = 4  # operations for one step of one chain, while a cluster's tables fit the processor's nearest caches
AIR, CLOCK = range(2)  # the rows of `Group.chains`
_BLOCK = 1 << 11  # steps of each chain between looks at the meter
# As unsigned words: 1, the entries in an alias table's cell, the bits in half a word, and the mask of the low half.
_ONE, _CELL, _HALF, _LOW = map(np.uint64, (1, 3, 32, 0xFFFFFFFF))
# The first powers of a congruential generator's multiplier (Steele and Vigna, 2022), which give each chain its word.
_POWERS = tuple(np.uint64(pow(0xF1357AEA2E62A9C5, chain + 1, 2**64)) for chain in range(TOGETHER))
_FEW = 3.0  # however well the chains agree, n joint events leave a standard error of this over n

Words = NDArray[np.uint64]
_Drawn = tuple[int, int, int]  # a token's new option, that option's entry in `owners`, and the option that it displaces


class Group(NamedTuple):
    """The state of `TOGETHER` chains, which one call of `advance` moves."""

    owners: Counts  # (N, TOGETHER), flattened: the option that holds each place
    visits: Counts  # (E + 3N, TOGETHER), flattened: the number of joint events in which each option held its place
    chains: Words  # (chosen clusters, 2, TOGETHER): the option that the token in the AIR has left, and the CLOCK
    seed: Words  # (1,): the state of the random generator
    taken: Integers  # (chosen clusters,): the steps that these chains have taken together


@inner_leaf
def _draw(options: Counts, cells: Counts, owners: Counts, chain: int, air: int, word: np.uint64) -> _Drawn:
    """Draw a new option, from one random `word`, for the token that was displaced from the option `air`."""
    scaled = (word >> _HALF) * options[air + unsigned(COUNT)]
    cell = _CELL * (options[air + unsigned(FIRST)] + (scaled >> _HALF))
    own, other = cells[cell + unsigned(OWN)], cells[cell + unsigned(OTHER)]
    option = unsigned(own if (scaled & _LOW) >> _ONE < cells[cell + unsigned(CUT)] else other)
    place = options[option + unsigned(PLACE)] + chain
    return option, place, unsigned(owners[place])


@inner_leaf
def _displace(owners: Counts, visits: Counts, chain: int, drawn: _Drawn, clock: int, marker: int) -> tuple[int, int]:
    """Put the `drawn` option in its place. Returns the option that was displaced, and the chain's new clock.

    An option's visits are the sum of the clock's readings when it left, less the sum of those when it came. The clock
    ticks if the displaced option is the marker's, as all from `marker` on are.
    """
    option, place, displaced = drawn
    owners[place] = option
    visits[option + chain] -= np.uint32(clock)
    visits[displaced + chain] += np.uint32(clock)
    return displaced, clock + unsigned(displaced >= marker)


@kernel
def advance(
    bounds: Indices,
    chosen: Integers,
    packed_tables: tuple[Counts, Counts],
    packed_group: Packed,
    steps: Integers,
    first_marker: int,
    meter: Integers,
) -> None:
    """Move each chain of a `Group` by `steps[i]` steps in the cluster `chosen[i]`, and update the group in place.

    `bounds` are those of `Clusters`. `first_marker` names the marker's first option; with a value past all options, no
    joint event is counted. If the meter stops the chains early, their state is still valid.
    """
    options, cells = Tables(*packed_tables)
    owners, visits, chains, seed, taken = Group(*packed_group)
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
                # All four chains draw before any of them writes, so that no load has to wait for a store.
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
    """Add `sign` times the clock to the visits of each option that holds a place in the cluster.

    A sign of 1 counts as if every owner left now, which makes the visits complete. A sign of -1 undoes that.
    """
    for side in range(2):
        for place in range(TOGETHER * bounds[side, cluster], TOGETHER * bounds[side, cluster + 1]):
            visits[signed(owners[place]) + place % TOGETHER] += np.uint32(sign * signed(clocks[place % TOGETHER]))


@kernel
def summarise(
    packed_clusters: Packed,
    chosen: Integers,
    visits: Counts,
    chains: Words,
    means: Floats,
    variances: Floats,
    errors: Floats,
) -> None:
    """Fill `means` and `variances` (E + N,) from the visits of all chains, and `errors` for each chosen cluster.

    `visits` (groups, E + 3N, TOGETHER) and `chains` are those of every `Group`, stacked. A mean's variance comes from
    the spread between the chains. A cluster's error is its largest standard error, or 1 if some chain has seen no joint
    event. If no chain has seen one, the cluster keeps its means.
    """
    clusters, groups = Clusters(*packed_clusters), visits.shape[0]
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
