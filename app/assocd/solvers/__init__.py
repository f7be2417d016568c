"""The methods. Each is the module or folder of its name, here or in `baselines`, with one function:

    def solve(clusters: Clusters, options: Options, budget: Budget, beliefs: Beliefs) -> None

It fills in `beliefs` for every cluster. `auto` and `exact` may drop pairs before they split, so have `thin_and_solve`
in its place. Modules are imported on first use.
"""
