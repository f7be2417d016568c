"""A problem as a graph: clusters, feasibility, matchings, and pairs that can be dropped."""
