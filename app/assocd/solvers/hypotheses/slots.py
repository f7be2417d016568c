"""The state of a Markov chain on hypotheses. Each track has *slots*, which hold one measurement or none.

A slot is a sensor where that is known. Otherwise any measurement may stand in any slot, and a hypothesis's weight is
shared among its arrangements.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, signed
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import Clusters, degree
from assocd.kernels.draws import draw, draw_below
from assocd.kernels.jit import leaf

NONE = -1
UNLIKELY = -30.0  # a loss in log weight that is never accepted


class Slots(NamedTuple):
    """What all chains share."""

    width: int  # slots of each track
    sensors: Indices  # (N,): a measurement's slot; empty if it has none of its own
    firsts: Integers  # of `candidates`: by track and slot or, without sensors, by track
    candidates: Indices
    logs: Floats  # (H,): the weight of one arrangement
    table: Indices  # hypotheses, by the low bits of their keys
    offers: Floats  # (2, H): see `shifts`


class Chain(NamedTuple):
    choices: Indices  # (tracks,)
    values: Indices  # by track and slot: a measurement, or NONE
    places: Indices  # (N,): where a measurement stands in `values`, or NONE
    fits: Indices  # (2, the longest list or cluster): working space
    marks: Indices  # (N,)


@leaf
def arrange(clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, track: int, state: np.uint64) -> np.uint64:
    """Put the track's hypothesis in its slots."""
    first = track * slots.width
    for place in range(first, first + slots.width):
        chain.values[place] = NONE
    for member in range(lists.starts[chain.choices[track]], lists.starts[chain.choices[track] + 1]):
        node = clusters.neighbours[lists.members[member]]
        while True:
            state, slot, _ = draw_below(state, slots.width)
            place = first + (slots.sensors[node] if slots.sensors.size else slot)
            if chain.values[place] == NONE:
                break
        chain.values[place], chain.places[node] = node, place
    return state


@leaf
def release(clusters: Clusters, slots: Slots, chain: Chain, track: int) -> int:
    """Free the track's measurements. Returns how many of them must be used."""
    required = 0
    for node in chain.values[track * slots.width : (track + 1) * slots.width]:
        if node != NONE:
            chain.places[node], required = NONE, required + (not clusters.optional[node])
    return required


@leaf
def neighbour(clusters: Clusters, track: int, state: np.uint64) -> tuple[np.uint64, int]:
    """A track that shares a measurement with this one, or itself. The choice does not depend on the chain."""
    state, index, bits = draw_below(state, degree(clusters, track))
    node = signed(clusters.neighbours[clusters.starts[track] + index])
    return state, signed(clusters.neighbours[clusters.starts[node] + (bits * degree(clusters, node) >> 31)])


@leaf
def accept(gain: float, state: np.uint64) -> tuple[np.uint64, bool]:
    if gain >= 0 or gain < UNLIKELY:
        return state, gain >= 0
    state, uniform = draw(state)
    return state, uniform < math.exp(gain)
