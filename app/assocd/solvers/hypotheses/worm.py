"""The worm for hypotheses: a track lets go of some measurements and draws again, as does each track that it displaces.

A *walk* acts on one *part* of the measurements: one sensor's, or all. The *loose* track lets go of its measurements in
the part, and draws by its shares among its hypotheses that are the same outside the part. If one other track holds any
of the measurements drawn, that track is loose in turn. If several do, the loose track draws again. If none does, the
walk ends. Each step is accepted with a probability that cancels the prices in the shares, so the chain samples the true
distribution under any prices.

P is the number of parts: one for each sensor and a last one for all measurements, or only the last if there is one
sensor.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, signed, unsigned
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.alias import CUT, OWN, fill_table
from assocd.kernels.draws import draw, draw_below, draw_log, scramble
from assocd.kernels.jit import inner_leaf, kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.numbering import clear_table, number_key
from assocd.kernels.prefetch import prefetch

STEP = 35  # operations for one draw

# A hypothesis, as the walks on one part see it. Its *group* is those of its track that are the same outside the part.
VIEW = np.dtype(
    [
        ("price", np.float64),  # the sum over its measurements in the part
        ("first", np.int32),  # the first cell of its group's alias table
        ("count", np.int32),  # the size of its group
        ("node", np.int32),  # its first measurement in the part, or _NONE
        ("low", np.int32),  # its other measurements in the part are held[low:high]
        ("high", np.int32),
        ("required", np.int32),  # how many of its measurements in the part cannot be clutter
    ],
    align=True,
)
_FREE = -1  # the owner of a measurement that no track holds
_NONE = 0  # stands for no measurement, so that loops keep one length. Node 0 is a track, so no measurement has it
_DRAWS = 40  # every walk may take this many draws, and a random number more. If it has not ended by then it is undone
_MAX_DRAWS = 10_000  # the most that any walk may take
_NEVER = -25.0  # a hypothesis whose log share is this far below the best of its group is never drawn
_Dice = tuple[np.uint64, np.uint64, float]  # the generator's state, random bits, and the log of a uniform number
_TABLE_ENTRY = 40  # operations to enter one hypothesis in the tables of one part


class Tables(NamedTuple):
    """What all chains draw from. It does not change while they run."""

    held: Indices  # each hypothesis's measurements in the order of their parts, with _NONE for a part that has none
    views: Records  # (P, H) of VIEW
    cells: Indices  # (P, H, 3): an alias table for each group, as in kernels/alias.py


class Chain(NamedTuple):
    """One chain's state and counts, which `advance` updates in place."""

    choices: Indices  # (T,): its current event
    seed: NDArray[np.uint64]  # (1,): the state of its generator
    visits: NDArray[np.uint32]  # (H,): how many of the counted events held each hypothesis
    rounds: Integers  # (K,): the events counted in each cluster
    taken: Integers  # (K,): the draws made in each cluster, counted or not


class _Event(NamedTuple):
    """The event that a walk changes."""

    choices: Indices  # (T,): each track's hypothesis
    owners: Indices  # (N,): the track that holds each measurement, or _FREE
    trail: Indices  # (_MAX_DRAWS, 2): each track that the walk has moved and its hypothesis before, to undo the walk


@kernel
def build_tables(
    packed_clusters: Packed,
    packed_lists: Packed,
    chosen: Integers,
    parts: Indices,
    prices: Floats,
    packed_tables: Packed,
    meter: Integers,
) -> None:
    """Fill the `Tables` for the chosen clusters, from each measurement's number in `parts` (N,) and its price."""
    clusters, lists, tables = Clusters(*packed_clusters), HypothesisLists(*packed_lists), Tables(*packed_tables)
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
) -> np.uint64:
    """Fill the hypothesis's `held`, and its views but for their groups. Return a hash of all its measurements."""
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
def _set(view: np.void, held: Indices, low: int, high: int, price: float, required: int) -> None:
    view["node"], view["low"], view["high"] = held[low], low + 1, high
    view["price"], view["required"] = price, required


@leaf
def _group(views: Records, held: Indices, keys: NDArray[np.uint64], table: Indices, work: Indices) -> int:
    """Sort one track's hypotheses into groups by what they hold outside a part, and return the number of groups.

    `views` are the track's for that part, and keys[0] has the hashes from `_view`. It fills work[0] with each
    hypothesis's group, and work[1] with each group's size. keys[1] and `table` are scratch memory.
    """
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
    """Build an alias table for each of one track's `count` groups, and point its `views` to them.

    `first` is the track's first hypothesis, reals[0] has the log shares, and `work` is as `_group` left it. The other
    rows of those two are scratch memory.
    """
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
    packed_tables: Packed,
    chosen: Integers,
    steps: Integers,
    counted: bool,
    packed_chain: Packed,
    meter: Integers,
) -> None:
    """Move one `Chain` on by about `steps` (K,) draws in each chosen cluster. `bounds` is `Clusters.bounds`.

    In a round, for each part, walks start from a third as many random tracks as the cluster has. If `counted`, the
    event after each round is added to the chain's `visits`; otherwise the run is a warm-up.
    """
    choices, seed, visits, rounds, taken = packed_chain
    tables, state, owners = Tables(*packed_tables), seed[0], np.full(bounds[1, -1], _FREE, np.int32)
    event = _Event(choices, owners, np.empty((_MAX_DRAWS, 2), np.int32))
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
                    dice, length = _walk(tables.held, views, cells, track, max_draws, event, dice)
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
    """Make the random numbers for one draw. They are made a draw ahead, to be ready after a mispredicted branch."""
    state, luck = draw_log(state)
    return state, scramble(~state), luck


@leaf
def _pick(cells: Indices, own: np.void, word: np.uint64) -> int:
    """Draw a hypothesis by its share from the group of the view `own`, using the random bits in `word`."""
    cell = unsigned(own["first"]) + unsigned((word >> np.uint64(32)) * np.uint64(own["count"]) >> np.uint64(32))
    return signed(cells[cell, unsigned(OWN + (signed(word & np.uint64(0x7FFFFFFF)) >= cells[cell, CUT]))])


@leaf
def _hand(held: Indices, view: np.void, owners: Indices, track: int) -> None:
    """Make `track`, which may be _FREE, the owner of the view's measurements."""
    owners[unsigned(view["node"])], member = track, view["low"]
    while member < view["high"]:
        owners[unsigned(held[unsigned(member)])], member = track, member + 1
    owners[_NONE] = _FREE


@inner_leaf
def _walk(
    held: Indices, views: Records, cells: Indices, loose: int, max_draws: int, event: _Event, dice: _Dice
) -> tuple[_Dice, int]:
    """Take one walk from the track `loose`, and return the next dice and the number of draws.

    `views` and `cells` are those of one part. The walk changes `event` in place. It is undone if its last step is
    rejected, or if it has not ended after `max_draws` draws.
    """
    choices, owners, trail = event
    began = own = views[unsigned(choices[unsigned(loose)])]
    uncovered, moved, draws = signed(own["required"]), 0, 0  # `uncovered` counts required measurements without an owner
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
        # Draw again if several tracks hold these measurements, or if ending here would leave a required one unused.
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

    # Undo the walk, from its last move to its first.
    while moved:
        moved -= 1
        track = signed(trail[unsigned(moved), 0])
        _hand(held, views[unsigned(choices[unsigned(track)])], owners, signed(_FREE))
        _hand(held, views[unsigned(choices[unsigned(loose)])], owners, loose)
        loose, choices[unsigned(track)] = track, trail[unsigned(moved), 1]
    _hand(held, views[unsigned(choices[unsigned(loose)])], owners, loose)
    return dice, draws
