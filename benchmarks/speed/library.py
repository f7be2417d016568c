"""The whole of `assocd.solve`, from a dense NumPy array, beside the peers."""

import json
import statistics
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import assocd
from assocd.core.arrays import Floats
from benchmarks import scenes
from benchmarks.speed.measure import Row, duration, faster, in_turn, timed
from benchmarks.speed.peers import Peers, with_misses

SOLENT = Path(__file__).parents[3] / "shared" / "data" / "solent-scans.jsonl"


def _beside(peers: Peers, peer: str, method: str, problems: Sequence[Floats], within: float) -> tuple[float, float]:
    """Our median time and the peer's, in turn on each problem. The answers must agree to `within`."""
    ours, theirs = [], []
    for weights in problems:
        seconds, result = timed(partial(assocd.solve, weights, method=method))
        peer_seconds, marginals = peers.run(peer, with_misses(weights))
        ours.append(seconds)
        theirs.append(peer_seconds)
        if marginals is not None:
            # Where our method is better than the peer's, it is our BP that must agree with it.
            same = assocd.solve(weights, method="bp") if method == "auto" else result
            np.testing.assert_allclose(same.marginals, marginals[:, 1:], rtol=0, atol=within)
    return statistics.median(ours), statistics.median(theirs)


def _grids(rows: int, columns: int, count: int) -> list[Floats]:
    return [scenes.grid(rows, columns, seed).dense() for seed in range(count)]


def _solent() -> list[Floats]:
    problems = []
    for line in SOLENT.read_text().splitlines():
        scan = json.loads(line)
        request, edges = scan["edges_request"], scan["edges_request"]["edges"]
        weights = np.zeros((request["track_count"], request["measurement_count"]))
        weights[edges["tracks"], edges["measurements"]] = edges["weights"]
        weights /= np.outer(request["miss_weights"], request["clutter_weights"])
        found = assocd.solve(weights).marginals[edges["tracks"], edges["measurements"]]
        np.testing.assert_allclose(found, scan["exact_probabilities"], rtol=0, atol=1e-9)
        problems.append(weights)
    return problems


def speed() -> Iterator[Row]:
    with Peers() as peers:
        soup = partial(_beside, peers, "Stone Soup", within=2e-3)
        for rows, columns, count in ((10, 10, 21), (32, 32, 5)):
            work = f"`bp`, {rows * columns:,} targets, against Stone Soup's BP"
            yield faster(work, *soup("bp", _grids(rows, columns, count)))
        if SOLENT.exists():
            yield faster("`auto` (exact), Solent scans, against Stone Soup's BP", *soup("auto", _solent()))
        yield faster("`auto`, 100 targets, against Stone Soup's BP", *soup("auto", _grids(10, 10, 21)))
        dense = [np.random.default_rng(seed).random((12, 12)) for seed in range(5)]
        for name, problems in (("dense 12 x 12", dense), ("grid 5 x 5", _grids(5, 5, 5))):
            yield faster(f"`exact`, {name}, against PyEHM", *_beside(peers, "PyEHM", "exact", problems, 1e-10))
    weights = np.random.default_rng(0).random((20, 20))
    yield Row("`exact`, dense 20 x 20", duration(timed(partial(assocd.solve, weights, method="exact"), 2)[0]))

    # The difference between two runs that are both cut short leaves the cost of the updates alone.
    for size in (10, 32, 316):
        scene = scenes.grid(size, size, 0)
        run = partial(assocd.solve, **scene.edge_fields(), method="bp")
        short, long = in_turn(partial(run, max_iterations=2), partial(run, max_iterations=12), rounds=7)
        each = (long - short) / 10 / scene.weights.size
        yield Row(f"one BP update, for each pair, {size**2:,} targets", f"{each * 1e9:.1f} ns")


def convergence() -> Iterator[Row]:
    hard = [scenes.grid(2, 3, seed, scenes.VERY_CLEAN, spacing=1).dense() for seed in range(101)]
    updates = statistics.median(assocd.solve(weights, method="bp").iterations for weights in hard)
    published = statistics.median(assocd.solve(w, method="bp_plain", max_iterations=10**6).iterations for w in hard[:5])
    work = "median updates of `bp` against `bp_plain`, 2 x 3, spacing 1, Pd 0.99, clutter 1e-6"
    yield Row(work, f"{updates:,}", f"{published:,}")
