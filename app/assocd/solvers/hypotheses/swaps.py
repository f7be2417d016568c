"""Moves of slots: put a measurement in one, whose owner gets what was there; or exchange some between two tracks.

The hypotheses that result are looked up by their keys.
"""

import math

import numpy as np

from assocd.core.arrays import Indices, signed, unsigned
from assocd.graph.catalogue import Keys, Lists
from assocd.graph.clusters import Clusters
from assocd.kernels.draws import draw_below
from assocd.kernels.jit import kernel, leaf
from assocd.solvers.hypotheses.slots import NONE, Chain, Slots, accept, neighbour


@kernel
def fill_table(keys: Keys, table: Indices) -> None:
    for hypothesis in range(keys.size):
        place = signed(keys[hypothesis] >> np.uint64(1)) & (table.size - 1)
        while table[place] != NONE:
            place = (place + 1) & (table.size - 1)
        table[place] = hypothesis


@leaf
def _look_up(lists: Lists, table: Indices, key: np.uint64) -> int:
    place = signed(key >> np.uint64(1)) & (table.size - 1)
    while table[unsigned(place)] != NONE and lists.keys[unsigned(table[unsigned(place)])] != key:
        place = (place + 1) & (table.size - 1)
    return signed(table[unsigned(place)])


@leaf
def _tag(lists: Lists, node: int) -> np.uint64:
    return np.uint64(0 if node == NONE else 1) * lists.tags[unsigned(max(node, 0))]  # type: ignore[no-any-return]


@leaf
def swap(clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, track: int, state: np.uint64) -> np.uint64:
    choices, values, places = chain.choices, chain.values, chain.places
    state, slot, bits = draw_below(state, slots.width)
    place = track * slots.width + slot
    row = unsigned(place if slots.sensors.size else track)
    offered = slots.firsts[row + unsigned(1)] - slots.firsts[row]
    pick = bits * (offered + 1) >> 31
    old = signed(values[unsigned(place)])
    new = signed(slots.candidates[unsigned(slots.firsts[row] + pick)]) if pick < offered else NONE
    if new == old:
        return state
    source = NONE if new == NONE else signed(places[unsigned(new)])
    owner = NONE if source == NONE else signed(np.uint32(source) // np.uint32(slots.width))
    if owner == track or (owner == NONE and old != NONE and not clusters.optional[unsigned(old)]):
        return state

    change = _tag(lists, new) - _tag(lists, old)
    mine = theirs = _look_up(lists, slots.table, lists.keys[unsigned(choices[track])] + change)
    if mine == NONE:
        return state
    gain = slots.logs[unsigned(mine)] - slots.logs[unsigned(choices[track])]
    if owner != NONE:
        theirs = _look_up(lists, slots.table, lists.keys[unsigned(choices[owner])] - change)
        if theirs == NONE:
            return state
        gain += slots.logs[unsigned(theirs)] - slots.logs[unsigned(choices[owner])]
        if old == NONE:  # only the owner could propose the way back
            back = source if slots.sensors.size else owner
            gain += math.log((offered + 1) / (slots.firsts[back + 1] - slots.firsts[back] + 1))
    state, accepted = accept(gain, state)
    if accepted:
        choices[track], values[place] = mine, new
        if new != NONE:
            places[new] = place
        if old != NONE:
            places[old] = source
        if owner != NONE:
            choices[owner], values[source] = theirs, old
    return state


@leaf
def exchange(clusters: Clusters, lists: Lists, slots: Slots, chain: Chain, track: int, state: np.uint64) -> np.uint64:
    choices, values, count = chain.choices, chain.values, slots.width
    state, other = neighbour(clusters, track, state)
    if other == track:
        return state
    # All slots, those from one on as when two paths cross, or any.
    state, kind, bits = draw_below(state, 4)
    cut = bits * count >> 31 if kind == 2 else 0
    bits = bits if kind == 3 else -1
    change = np.uint64(0)
    for slot in range(cut, count):
        if bits >> slot % 31 & 1:
            change += _tag(lists, signed(values[other * count + slot])) - _tag(
                lists, signed(values[track * count + slot])
            )
    mine = _look_up(lists, slots.table, lists.keys[choices[track]] + change)
    theirs = NONE if mine == NONE else _look_up(lists, slots.table, lists.keys[choices[other]] - change)
    if theirs == NONE:
        return state
    gain = slots.logs[mine] + slots.logs[theirs] - slots.logs[choices[track]] - slots.logs[choices[other]]
    state, accepted = accept(gain, state)
    if accepted:
        choices[track], choices[other] = mine, theirs
        for slot in range(cut, count):
            if bits >> slot % 31 & 1:
                one, two = track * count + slot, other * count + slot
                values[one], values[two] = values[two], values[one]
                for place in (one, two):
                    if values[place] != NONE:
                        chain.places[values[place]] = place
    return state
