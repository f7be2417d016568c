"""The methods that are there for comparison, one in each module. Modules that start with `_` are their parts.

`bp_plain` is the method of Williams and Lau (2014). `mcmc`, `correlation_decay`, `lmipda`, `baa` and `fractional_bp`
are the other approximations in that paper. `cheap_jpda` and `jpda_star` are two that the NRL Tracker Component Library
offers.

In the formulas, w_ij is the normalised weight of track i with measurement j, and p_ij is that pair's probability.
"""
