"""A problem as a graph: gating, feasibility, clusters, the best assignments, and pairs that can be dropped.

Before any method runs, a problem of pairs goes through these steps:

1. `pruning.threshold` drops the pairs under `prune_below`.
2. If a miss or clutter weight is 0, `feasibility` decides by a maximum matching whether any joint event is possible. It
   removes the options that occur in none. A pair that occurs in all is reported as an exact cluster of its own.
3. `splitting` divides the rest into connected clusters. A track or measurement without pairs is in no cluster.
4. It also normalises each pair's weight to pair / (miss * clutter), leaving out a factor that is 0.

`layout.lay_out` does the last three steps. The weights are stored as wide numbers, which have a double's precision and
an unlimited exponent. A solver takes a cluster with ordinary weights in doubles, and any other by the same code in wide
numbers, at several times the cost.

In shapes, C counts the clusters, N their nodes (tracks and measurements) and E their pairs. An argument `chosen` lists
the clusters to work on. A kernel's argument `graph` is a `Clusters` as a plain tuple.
"""
