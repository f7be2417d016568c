"""Slow, obvious references. None shares code with the product."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import mpmath
import numpy as np


class Marginals(NamedTuple):
    pairs: np.ndarray
    miss: np.ndarray
    clutter: np.ndarray
    log_partition: float


def joint_events(weights, miss, clutter, number=Fraction):
    """Every joint event of positive weight, as (each track's measurement or -1, weight)."""
    n, m = len(miss), len(clutter)

    def extend(chosen, weight):
        if weight == 0:
            return
        if len(chosen) == n:
            weight *= math.prod(number(clutter[j]) for j in range(m) if j not in chosen)
            if weight != 0:
                yield chosen, weight
            return
        i = len(chosen)
        yield from extend((*chosen, -1), weight * number(miss[i]))
        for j in range(m):
            if j not in chosen:
                yield from extend((*chosen, j), weight * number(weights[i][j]))

    return list(extend((), number(1.0)))


def enumerate_marginals(weights, miss=None, clutter=None, log_scale=False):
    """Exact marginals in rational arithmetic (60 digits on the log scale); None if no event is possible."""
    n, m = np.shape(weights)
    unit = 0.0 if log_scale else 1.0
    miss, clutter = [unit] * n if miss is None else miss, [unit] * m if clutter is None else clutter
    with mpmath.workdps(60):
        number = (lambda value: mpmath.exp(float(value))) if log_scale else (lambda value: Fraction(float(value)))
        events = joint_events(weights, miss, clutter, number)
        if not events:
            return None
        total = sum(weight for _, weight in events)
        pairs, missed, unused = np.zeros((n, m)), np.zeros(n), np.zeros(m)
        for chosen, weight in events:
            share = float(weight / total)
            for i, j in enumerate(chosen):
                if j < 0:
                    missed[i] += share
                else:
                    pairs[i, j] += share
            unused[[j for j in range(m) if j not in chosen]] += share
        # The empty product above is number(1.0), which is e on the log scale.
        log_total = mpmath.log(total) - 1 if log_scale else math.log(total.numerator) - math.log(total.denominator)
        return Marginals(pairs, missed, unused, float(log_total))


def random_problem(rng, most=5, decades=2.0, zeros=0.0):
    """Weights, miss and clutter weights, log-uniform over +-decades; `zeros` is the share of the last two that is 0."""
    n, m = rng.integers(1, most + 1, size=2)

    def draw(shape, zero_share):
        return 10.0 ** rng.uniform(-decades, decades, shape) * (rng.random(shape) >= zero_share)

    return draw((n, m), rng.uniform(0, 0.6)), draw(n, zeros), draw(m, zeros)


def assert_marginals(result, expected, within):
    np.testing.assert_allclose(result.marginals, expected.pairs, rtol=0, atol=within)
    np.testing.assert_allclose(result.miss_probabilities, expected.miss, rtol=0, atol=within)
    np.testing.assert_allclose(result.clutter_probabilities, expected.clutter, rtol=0, atol=within)


def bp_fixed_point(weights, miss, clutter, digits=80):
    """BP's beliefs at its fixed point, for positive miss and clutter weights, to far more than double precision.

    Plain steps come near it, and Newton's method on the log messages finishes. The residual is checked.
    """
    n, m = np.shape(weights)
    edges = [(i, j) for i in range(n) for j in range(m) if weights[i][j] > 0]
    with mpmath.workdps(digits):
        psi = {(i, j): mpmath.mpf(weights[i][j]) / miss[i] / clutter[j] for i, j in edges}

        def update(nu):
            rows = {(i, j): 1 + sum(psi[e] * nu[e] for e in edges if e[0] == i and e[1] != j) for i, j in edges}
            mu = {e: psi[e] / rows[e] for e in edges}
            return (
                rows,
                mu,
                {(i, j): 1 / mpmath.mpf(1 + sum(mu[e] for e in edges if e[1] == j and e[0] != i)) for i, j in edges},
            )

        nu = dict.fromkeys(edges, mpmath.mpf(1))
        for round_ in range(2000):
            rows, mu, new = update(nu)
            residual = [mpmath.log(new[e] / nu[e]) for e in edges]
            if max(map(abs, residual), default=0) < mpmath.mpf(10) ** (10 - digits):
                break
            if round_ < 20 or round_ % 4:
                nu = new
                continue
            system = mpmath.eye(len(edges))
            for a, (i, j) in enumerate(edges):
                for b, (k, h) in enumerate(edges):
                    if k != i and h != j and (k, j) in psi:
                        system[a, b] -= new[i, j] * mu[k, j] * psi[k, h] * nu[k, h] / rows[k, j]
            try:
                step = mpmath.lu_solve(system, residual)
            except ZeroDivisionError:
                step = residual
            damping = min(1, 2 / max(map(abs, step)))
            nu = {e: new[e] * mpmath.exp(damping * (step[a] - residual[a])) for a, e in enumerate(edges)}
        else:
            raise AssertionError("the reference did not converge")

        track_totals = [1 + sum(psi[e] * nu[e] for e in edges if e[0] == i) for i in range(n)]
        measurement_totals = [1 + sum(mu[e] for e in edges if e[1] == j) for j in range(m)]
        pairs = np.zeros((n, m))
        for i, j in edges:
            pairs[i, j] = psi[i, j] * nu[i, j] / track_totals[i]
        # The Bethe estimate, from the beliefs (Vontobel, 2013): energy plus entropy.
        bethe = sum(mpmath.log(value) for value in (*miss, *clutter))
        bethe += sum(mpmath.log(total) / total for total in track_totals + measurement_totals)
        for i, j in edges:
            p, rest = psi[i, j] * nu[i, j] / track_totals[i], rows[i, j] / track_totals[i]
            bethe += p * mpmath.log(psi[i, j] / p) + rest * mpmath.log(rest)
        left_out = (np.array([float(1 / total) for total in totals]) for totals in (track_totals, measurement_totals))
        return Marginals(pairs, *left_out, float(bethe))


def assert_consistent(result, within):
    """Probabilities, of which each track's and each measurement's sum to 1."""
    for values in (result.marginals, result.miss_probabilities, result.clutter_probabilities):
        assert np.all((values >= 0) & (values <= 1))
    np.testing.assert_allclose(result.marginals.sum(axis=1) + result.miss_probabilities, 1, rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.marginals.sum(axis=0) + result.clutter_probabilities, 1, rtol=0, atol=within)


def hypothesis_events(tracks, sets, weights, clutter, track_count, log_scale=False):
    """Each possible event, as the tracks' hypotheses, and its weight to 60 digits."""
    with mpmath.workdps(60):
        weights, clutter = (
            [(mpmath.exp if log_scale else mpmath.mpf)(float(w)) for w in each] for each in (weights, clutter)
        )
        lists, events = [[h for h, owner in enumerate(tracks) if owner == track] for track in range(track_count)], {}
        for event in itertools.product(*lists):
            used = [j for h in event for j in sets[h]]
            if len(used) == len(set(used)):
                events[event] = mpmath.fprod(
                    [weights[h] for h in event] + [c for j, c in enumerate(clutter) if j not in used]
                )
        return {event: weight for event, weight in events.items() if weight}


def enumerate_hypotheses(tracks, *problem, **scale):
    """Each hypothesis's probability and the log of the total; None if no event is possible."""
    events, sums = hypothesis_events(tracks, *problem, **scale), [0] * len(tracks)
    with mpmath.workdps(60):
        total = sum(events.values())
        for event, weight in events.items():
            for h in event:
                sums[h] += weight
        return (np.array([float(each / total) for each in sums]), float(mpmath.log(total))) if total else None


def random_hypotheses(rng, decades=2.0, zeros=0.0, most=4):
    """Tracks, sets, weights, clutter weights and the number of tracks. Sets may repeat, and a track may lack a miss."""
    n, m = rng.integers(1, most + 1), rng.integers(1, 8)
    tracks = rng.permutation(np.repeat(np.arange(n), rng.integers(1, 7, n))).tolist()
    sets = [rng.permutation(m)[: rng.integers(0, 4)].tolist() for _ in tracks]
    weights, clutter = (10.0 ** rng.uniform(-decades, decades, k) * (rng.random(k) >= zeros) for k in (len(tracks), m))
    return tracks, sets, weights, clutter, int(n)


def marginals_by_subsets(logs, miss, clutter):
    """Exact marginals from log weights, by a table over all subsets of the measurements; None if no event is possible.

    For problems that are too large to enumerate. Sums are of doubles, so keep the logarithms under a million.
    """
    n, m = logs.shape
    subsets = np.arange(1 << m)
    holds = (subsets[:, None] >> np.arange(m) & 1).astype(bool)
    flipped = subsets[:, None] ^ 1 << np.arange(m)

    def step(table, track, wanted):
        taken = np.where(wanted, table[flipped] + logs[track], -np.inf)
        return np.logaddexp(table + miss[track], np.logaddexp.reduce(taken, axis=1))

    before, after = [np.where(subsets == 0, 0, -np.inf)], [np.where(holds, 0, clutter).sum(axis=1)]
    for track in range(n):
        before.append(step(before[-1], track, holds))
        after.insert(0, step(after[0], n - 1 - track, ~holds))
    if (total := after[0][0]) == -np.inf:
        return None
    pairs, missed = np.zeros((n, m)), np.zeros(n)
    for i in range(n):
        pairs[i] = np.exp(np.where(holds, -np.inf, before[i][:, None] + logs[i] + after[i + 1][flipped]) - total).sum(0)
        missed[i] = np.exp(before[i] + miss[i] + after[i + 1] - total).sum()
    return Marginals(pairs, missed, np.exp(before[n] + after[n] - total) @ ~holds, float(total))
