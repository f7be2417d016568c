"""The worm for hypotheses: a track lets go of some measurements and draws again, as does each track that it displaces.

A walk acts on one *part* of the measurements: a sensor's, or all. The loose track draws, by its balanced shares, among
its hypotheses that are the same outside the part. If one other track holds any of those drawn, that one lets go and is
loose in turn. If several do, it draws again. If none does, the walk ends. Each of those steps is taken with the
chance that makes up for the prices in the shares, so the chain is exact under any prices.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Records, signed, unsigned
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.alias import CUT, OWN, fill_table
from assocd.kernels.draws import draw, draw_below, draw_log, scramble
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.numbering import clear_table, number_key
from assocd.kernels.prefetch import prefetch

STEP = 35  # operations of a draw

# A hypothesis, as the walks on one part see it.
VIEW = np.dtype(
    [
        ("price", np.float64),  # of its measurements in the part
        ("first", np.int32),  # of the cells of those that it may be exchanged for
        ("count", np.int32),
        ("node", np.int32),  # its first measurement in the part
        ("low", np.int32),  # the others are held[low:high]
        ("high", np.int32),
        ("required", np.int32),  # those of them that must be used
    ],
    align=True,
)
_FREE = -1
_NONE = 0  # a track's node, which stands for no measurement so that loops keep one length
_DRAWS, _MAX_DRAWS = 40, 10_000  # after which most walks are undone, and all
_NEVER = -25.0  # a log chance
_Dice = tuple[np.uint64, np.uint64, float]  # the generator's state, random bits, and the log of a uniform number
_TABLE_ENTRY = 40  # operations


class Tables(NamedTuple):
    held: Indices  # each hypothesis's measurements in the order of their parts, with _NONE for a part that has none
    views: Records  # (parts + 1, H) of VIEW; the last part is all measurements
    cells: Indices  # (parts + 1, H, 3)


@kernel
def build_tables(
    graph: Any, listed: Any, chosen: Integers, parts: Indices, prices: Floats, blank: Any, meter: Integers
) -> None:
    clusters, lists, tables = Clusters(*graph), HypothesisLists(*listed), Tables(*blank)
    longest, whole = 0, tables.views.shape[0] - 1
    for track in range(lists.firsts.size - 1):
        longest = max(longest, lists.firsts[track + 1] - lists.firsts[track])
    keys, reals = np.empty((2, longest), np.uint64), np.empty((5, longest))
    table, work = np.empty(8 * longest, np.int32), np.empty((3, longest + 1), np.int32)
    for cluster in chosen:
        for track in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
            first, count = lists.firsts[track], lists.firsts[track + 1] - lists.firsts[track]
            if spend(meter, (whole + 1) * (_TABLE_ENTRY * count + lists.starts[first + count] - lists.starts[first])):
                return
            for index in range(count):
                keys[0, index] = _view(clusters, lists, first + index, parts, prices, tables)
                reals[0, index] = lists.logs[first + index] - tables.views[whole, first + index]["price"]
            for part in range(whole + 1):
                views = tables.views[part, first : first + count]
                groups = _group(views, tables.held, keys, table, work)
                _fill_cells(views, tables.cells[part], first, groups, reals, work)


@leaf
def _view(
    clusters: Clusters, lists: HypothesisLists, hypothesis: int, parts: Indices, prices: Floats, tables: Tables
) -> Any:
    """Fill in what the hypothesis holds in each part. Returns a hash of all its measurements."""
    whole, key = tables.views.shape[0] - 1, np.uint64(0)
    end = lists.starts[hypothesis] + hypothesis * max(whole, 1)
    first, prices_in_all, required_in_all = end, 0.0, 0
    for part in range(max(whole, 1)):
        low, price, required = end, 0.0, 0
        for member in members(lists, hypothesis):
            node = lists.nodes[member]
            if parts[node] == part:
                tables.held[end], end, key = node, end + 1, key + scramble(np.uint64(node))
                price, required = price + prices[node], required + (not clusters.optional[node])
        if end == low:
            tables.held[end], end = _NONE, end + 1
        _set(tables.views[part, hypothesis], tables.held, low, end, price, required)
        prices_in_all, required_in_all = prices_in_all + price, required_in_all + required
    _set(tables.views[whole, hypothesis], tables.held, first, end, prices_in_all, required_in_all)
    return key


@leaf
def _set(view: Any, held: Indices, low: int, high: int, price: float, required: int) -> None:
    view["node"], view["low"], view["high"] = held[low], low + 1, high
    view["price"], view["required"] = price, required


@leaf
def _group(views: Records, held: Indices, keys: NDArray[np.uint64], table: Indices, work: Indices) -> int:
    """Number the sets that a track's hypotheses hold outside a part, in work[0], and count them in work[1]."""
    count, mask = signed(0), clear_table(table, views.size)
    for index in range(views.size):
        key = keys[0, index]
        for node in held[views[index]["low"] - 1 : views[index]["high"]]:
            key -= scramble(np.uint64(node))
        work[0, index] = group = number_key(table, mask, keys[1], key, count)
        if group == count:
            work[1, group], count = 0, count + 1
        work[1, group] += 1
    return count


@leaf
def _fill_cells(views: Records, cells: Indices, first: int, count: int, reals: Floats, work: Indices) -> None:
    """An alias table for each group, over the log shares in reals[0]."""
    logs, tops, totals, shares, heights = reals[0], reals[1], reals[2], reals[3], reals[4]
    groups, sizes, ends = work[0], work[1], work[2]
    end = 0
    for group in range(count):
        end += sizes[group]
        ends[group], tops[group], totals[group] = end, -math.inf, 0.0
    for index in range(views.size):
        tops[groups[index]] = max(tops[groups[index]], logs[index])
    for index in range(views.size):
        below = logs[index] - tops[groups[index]]
        shares[index] = math.exp(below) if below > _NEVER else 0.0
        totals[groups[index]] += shares[index]
    for index in range(views.size):
        group = groups[index]
        ends[group] -= 1
        heights[ends[group]] = shares[index] * sizes[group] / totals[group]
        cells[first + ends[group], OWN] = first + index
    for index in range(views.size):
        views[index]["first"], views[index]["count"] = first + ends[groups[index]], sizes[groups[index]]
    for group in range(count):
        fill_table(cells, first + ends[group], heights[ends[group] : ends[group] + sizes[group]])


@kernel
def advance(
    bounds: Indices,
    shared: Any,
    chosen: Integers,
    steps: Integers,
    counted: bool,
    choices: Indices,
    seed: NDArray[np.uint64],
    visits: NDArray[np.uint32],
    rounds: Integers,
    taken: Integers,
    meter: Integers,
) -> None:
    """Move one chain by about so many draws in each chosen cluster, counting the hypotheses that it visits."""
    tables, state = Tables(*shared), seed[0]
    owners, trail = np.full(bounds[1, -1], _FREE, np.int32), np.empty((_MAX_DRAWS, 2), np.int32)
    dice = _roll(scramble(state))
    for index, cluster in enumerate(chosen):
        low, high = signed(bounds[TRACKS, cluster]), signed(bounds[TRACKS, cluster + 1])
        for track in range(low, high if steps[index] else low):
            _hand(tables.held, tables.views[-1, choices[track]], owners, track)
        done = 0
        while done < steps[index]:
            draws = 0
            for part in range(tables.views.shape[0]):
                views, cells = tables.views[part], tables.cells[part]
                # Now and then walks may be long, as they must be to shift a whole line of tracks by one place.
                state, uniform = draw(state)
                max_draws = _DRAWS + signed(min(_DRAWS / 2 / uniform, 2.0 * (high - low) ** 2, _MAX_DRAWS - _DRAWS))
                state, following, _ = draw_below(state, high - low)
                for _ in range((high - low + 2) // 3):
                    track = low + following
                    state, following, _ = draw_below(state, high - low)
                    prefetch(cells, views[unsigned(choices[unsigned(low + following)])]["first"])
                    dice, length = _walk(tables.held, views, cells, track, max_draws, choices, owners, trail, dice)
                    draws += length
            done += draws
            if counted:
                _count_event(choices[low:high], visits, rounds, index)
            if spend(meter, STEP * draws):
                break
        if counted and not rounds[index]:  # there was no time for a step, so the chain's start stands for it
            _count_event(choices[low:high], visits, rounds, index)
        taken[index] += done
    seed[0] = state


@inner_leaf
def _count_event(choices: Indices, visits: NDArray[np.uint32], rounds: Integers, index: int) -> None:
    rounds[index] += 1
    for track in range(choices.size):
        visits[unsigned(choices[track])] += np.uint32(1)


@leaf
def _roll(state: np.uint64) -> _Dice:
    """Rolled one draw ahead, so that they are ready when a branch has been mispredicted."""
    state, luck = draw_log(state)
    return state, scramble(~state), luck


@leaf
def _pick(cells: Indices, own: Any, word: np.uint64) -> int:
    """A hypothesis that may take the place of this one."""
    cell = unsigned(own["first"]) + unsigned((word >> np.uint64(32)) * np.uint64(own["count"]) >> np.uint64(32))
    return signed(cells[cell, unsigned(OWN + (signed(word & np.uint64(0x7FFFFFFF)) >= cells[cell, CUT]))])


@leaf
def _hand(held: Indices, view: Any, owners: Indices, track: int) -> None:
    owners[unsigned(view["node"])], member = track, view["low"]
    while member < view["high"]:
        owners[unsigned(held[unsigned(member)])], member = track, member + 1
    owners[_NONE] = _FREE


@inner_leaf
def _walk(
    held: Indices,
    views: Records,
    cells: Indices,
    loose: int,
    max_draws: int,
    choices: Indices,
    owners: Indices,
    trail: Indices,
    dice: _Dice,
) -> tuple[_Dice, int]:
    """Returns the next dice and the draws. `trail` holds each track that moved, and what it had."""
    began = own = views[unsigned(choices[unsigned(loose)])]
    uncovered, moved, draws = signed(own["required"]), 0, 0
    _hand(held, own, owners, signed(_FREE))
    while draws < max_draws:
        draws += 1
        state, word, luck = dice
        dice = _roll(state)
        drawn = _pick(cells, own, word)
        view = views[unsigned(drawn)]
        prefetch(views, _pick(cells, own, dice[1]))  # in case it must draw again: long lists do not fit the cache
        holder, member = signed(owners[unsigned(view["node"])]), view["low"]
        least = np.uint64(holder)  # as unsigned, _FREE is the greatest
        while member < view["high"]:
            owner, member = signed(owners[unsigned(held[unsigned(member)])]), member + 1
            holder, least = max(holder, owner), min(least, np.uint64(owner))
        if np.uint64(holder) != least or (holder == _FREE and view["required"] != uncovered):
            continue
        other = began if holder == _FREE else views[unsigned(choices[unsigned(holder)])]
        if view["price"] - other["price"] < luck:
            if holder == _FREE:
                break
            continue
        trail[unsigned(moved), 0], trail[unsigned(moved), 1], moved = loose, choices[unsigned(loose)], moved + 1
        choices[unsigned(loose)] = drawn
        if holder == _FREE:
            _hand(held, view, owners, loose)
            return dice, draws
        _hand(held, other, owners, signed(_FREE))
        _hand(held, view, owners, loose)
        loose, own, uncovered = holder, other, uncovered + other["required"] - view["required"]

    while moved:
        moved -= 1
        track = signed(trail[unsigned(moved), 0])
        _hand(held, views[unsigned(choices[unsigned(track)])], owners, signed(_FREE))
        _hand(held, views[unsigned(choices[unsigned(loose)])], owners, loose)
        loose, choices[unsigned(track)] = track, trail[unsigned(moved), 1]
    _hand(held, views[unsigned(choices[unsigned(loose)])], owners, loose)
    return dice, draws
