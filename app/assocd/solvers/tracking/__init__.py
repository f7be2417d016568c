"""The filter around association: Williams, "Marginal multi-Bernoulli filters", arXiv:1203.2995."""
