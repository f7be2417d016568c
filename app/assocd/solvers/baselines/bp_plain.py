"""`bp_plain`: belief propagation as Williams and Lau (2014) published it, in NumPy, on all clusters at once.

It repeats the paper's update from nu = 1, with no acceleration. docs/derivations.md lists where its sums and its
stopping rule depart from the paper's algorithm figure. It stops on the same two certificates as `bp`, which
`bp.contraction` and `bp.propagation` prove.

psi, mu and nu are held as logarithms, so that any weight fits. The allowance for rounding therefore grows with the size
of those logarithms, as well as with the degrees.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices
from assocd.core.budget import Budget, Cost
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Beliefs
from assocd.graph.layout import Layout
from assocd.solvers.baselines._grouping import Grouping, groupings, reduce_runs
from assocd.solvers.bp.contraction import ROUNDOFF, deviation_at, distance_after_step
from assocd.solvers.protocol import on_whole_layout

_UPDATE = Cost(100_000, 80)  # of one update, by the number of messages nu
_ENDING = Cost(200_000, 200)  # of the last update and the beliefs, likewise


class _Graph(NamedTuple):
    """The pairs of all clusters, with the two halves of BP's update. All values are logarithms."""

    psi: Floats
    tracks: Grouping
    measurements: Grouping

    def mu(self, nu: Floats) -> Floats:
        """mu_ij = psi_ij / (1 + the sum of psi_ij' nu_j'i over the track's other measurements)"""
        return self.psi - self.tracks.log_sum_of_others(self.psi + nu)

    def nu(self, mu: Floats) -> Floats:
        """nu_ji = 1 / (1 + the sum of mu_i'j over the measurement's other tracks)"""
        return -self.measurements.log_sum_of_others(mu)


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    if not clusters.size:
        return
    graph = _Graph(clusters.log_weights(), *groupings(clusters, budget))
    bounds = clusters.starts[clusters.bounds[TRACKS]]
    firsts, sizes = bounds[:-1], np.diff(bounds)
    degrees = graph.tracks.max_degrees + graph.measurements.max_degrees

    def largest(values: Floats) -> Floats:
        return reduce_runs(np.maximum, values, firsts)

    def rounding_at(nu: Floats) -> Floats:
        return ROUNDOFF * (64 + 8 * degrees + 16 * largest(np.abs(graph.psi) + np.abs(nu).max(axis=0)))

    # Row 0 of nu holds the paper's messages. Where contraction cannot certify the tolerance, two more rows are pushed
    # a little down and a little up at every update. Once they settle, they bracket the fixed point.
    nu = np.zeros((1, graph.psi.size))
    rounding = rounding_at(nu)
    reachable = deviation_at(distance_after_step(4 * rounding, rounding, *clusters.max_weights), rounding)
    signs = np.array([[0.0]] if reachable.max() <= options.tolerance else [[0.0], [-1.0], [1.0]])
    nu = np.zeros((len(signs), graph.psi.size))

    iterations, deviation = np.zeros(clusters.size), np.ones(clusters.size)
    running = np.ones(clusters.size, np.bool_)
    budget.deadline.reserve(_ENDING.of(nu.size))
    for _ in range(options.max_iterations):
        budget.pay(_UPDATE, nu.size)
        updated = graph.nu(graph.mu(nu))
        rounding = rounding_at(np.vstack([nu, updated]))
        step = largest(np.abs(updated[0] - nu[0]))
        distance = distance_after_step(step, rounding, *clusters.max_weights)
        if len(signs) > 1:
            brackets = largest((signs * (updated - nu))[1:]).max(axis=0) < -rounding
            width = largest(np.abs(nu[1:] - updated[0])).max(axis=0)
            distance = np.where(brackets, np.minimum(distance, width), distance)

        updated += signs * np.repeat(3 * rounding, sizes)
        moving = largest(np.abs(updated - nu)).max(axis=0) > rounding / 8
        nu = np.where(np.repeat(running, sizes), updated, nu)
        deviation = np.where(running, deviation_at(distance, rounding), deviation)
        iterations += running
        running &= moving & (deviation > options.tolerance)
        if not running.any() or budget.deadline.is_past():
            break

    figures = beliefs.figures
    figures["iterations"], figures["deviation"] = iterations, deviation
    figures["error"] = np.where(sizes < np.diff(clusters.bounds).sum(axis=0), deviation, np.nan)  # exact on trees
    figures["log_partition"] = _write_beliefs(graph, nu[0], firsts, beliefs)


def _write_beliefs(graph: _Graph, nu: Floats, firsts: Indices, beliefs: Beliefs) -> Floats:
    """Write the probabilities that follow from `nu`, and return each cluster's Bethe estimate of the log partition.

    `firsts` is each cluster's first pair.
    """
    mu = graph.mu(nu)
    shares, misses, track_totals = graph.tracks.normalise(graph.psi + nu)
    _, clutter, measurement_totals = graph.measurements.normalise(mu)
    beliefs.pairs[:], beliefs.left_out[:] = shares, np.concatenate([misses, clutter])
    return (
        np.add.reduceat(track_totals, graph.tracks.first_nodes)
        + np.add.reduceat(measurement_totals, graph.measurements.first_nodes)
        - np.add.reduceat(np.logaddexp(0, mu + nu), firsts)
    )
