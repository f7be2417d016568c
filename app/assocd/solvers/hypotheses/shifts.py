"""The worm's move for sets: a track takes another's whole set, that track draws again, and so on until a set is free.

With sharp sensors, each target's measurements stay together, and the doubt is which track has which bundle. Tracks draw
by weight times a factor for each measurement. Any factors keep the move exact; balanced ones make it succeed.
"""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers, signed, unsigned
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.kernels.draws import draw
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.hypotheses.slots import NONE, UNLIKELY, Chain, Slots, accept, arrange, release

_BELOW, _LEVEL = range(2)  # rows of `offers`: the chance of drawing this or an earlier one, and the log of its factors
_SWEEPS, _CLOSE = 40, 0.15


@kernel
def make_offers(graph: Any, listed: Any, chosen: Integers, offers: Floats, meter: Integers) -> None:
    """Move each factor until its measurement is wanted about once, by steps that double while they go one way."""
    clusters, lists = Clusters(*graph), Lists(*listed)
    nodes = clusters.optional.size
    logs, steps, wanted = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    for cluster in chosen:
        for _ in range(_SWEEPS):
            for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
                if spend(meter, 30 * (lists.firsts[track + 1] - lists.firsts[track])):
                    return
                _offer(clusters, lists, signed(track), logs, wanted, offers)
            settled = True
            for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
                excess = wanted[node] + clusters.optional[node] * math.exp(min(logs[node], 0.0)) - 1
                wanted[node] = 0.0
                if abs(excess) > _CLOSE:
                    onward = steps[node] * excess < 0
                    size = abs(steps[node]) * (1.6 if onward else 0.4) if steps[node] else 0.5
                    steps[node], settled = -math.copysign(size, excess), False
                    logs[node] = min(logs[node] + steps[node], 0.0 if clusters.optional[node] else math.inf)
            if settled:
                break


@leaf
def _offer(clusters: Clusters, lists: Lists, track: int, logs: Floats, wanted: Floats, offers: Floats) -> None:
    first, last = lists.firsts[track], lists.firsts[track + 1]
    top, total, below = -math.inf, 0.0, 0.0
    for hypothesis in range(first, last):
        level = 0.0
        for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
            level += logs[clusters.neighbours[lists.members[member]]]
        offers[_LEVEL, hypothesis], top = level, max(top, lists.logs[hypothesis] + level)
    for hypothesis in range(first, last):
        log = lists.logs[hypothesis] + offers[_LEVEL, hypothesis] - top
        offers[_BELOW, hypothesis] = math.exp(log) if log > UNLIKELY else 0.0
        total += offers[_BELOW, hypothesis]
    for hypothesis in range(first, last):
        share = offers[_BELOW, hypothesis] / total
        below += share
        offers[_BELOW, hypothesis] = below
        for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1] if share else 0):
            wanted[clusters.neighbours[lists.members[member]]] += share


@leaf
def _draw_offer(lists: Lists, offers: Floats, track: int, state: np.uint64) -> tuple[np.uint64, int]:
    state, uniform = draw(state)
    first, count = signed(lists.firsts[track]), lists.firsts[track + 1] - lists.firsts[track]
    while count > 1:
        half = count >> 1
        first += half * (offers[_BELOW, unsigned(first + half - 1)] < uniform)
        count -= half
    return state, first


@leaf
def _holder(clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, hypothesis: int, first: int) -> int:
    """Some track other than `first` that holds one of the hypothesis's measurements, or NONE."""
    for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
        place = chain.places[unsigned(clusters.neighbours[unsigned(lists.members[member])])]
        if place != NONE and not 0 <= place - first * slots.width < slots.width:
            return signed(np.uint32(place) // np.uint32(slots.width))
    return NONE


@leaf
def _count_required(clusters: Clusters, lists: Lists, hypothesis: int) -> int:
    count = 0
    for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
        count += not clusters.optional[clusters.neighbours[lists.members[member]]]
    return count


@leaf
def shift(clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, first: int, state: np.uint64) -> np.uint64:
    """A walk that meets part of a set, or a track for the second time, is given up."""
    choices, marks, path = chain.choices, chain.marks, chain.fits
    track, length = first, 0
    while True:
        state, drawn = _draw_offer(lists, slots.offers, track, state)
        path[0, length], path[1, length], marks[track], length = track, drawn, 1, length + 1
        holder = _holder(clusters, lists, slots, chain, drawn, first)
        if holder == NONE or marks[holder]:
            break
        if lists.keys[drawn] - lists.tags[track] != lists.keys[choices[holder]] - lists.tags[holder]:
            break
        track = holder
    for index in range(length):
        marks[path[0, index]] = 0
    freed = signed(choices[first])
    if holder != NONE or drawn == freed:
        return state
    state, accepted = accept(slots.offers[_LEVEL, freed] - slots.offers[_LEVEL, drawn], state)
    if accepted and _count_required(clusters, lists, drawn) == _count_required(clusters, lists, freed):
        release(clusters, slots, chain, first)
        for index in range(length):
            choices[path[0, index]] = path[1, index]
            state = arrange(clusters, lists, slots, chain, signed(path[0, index]), state)
    return state
