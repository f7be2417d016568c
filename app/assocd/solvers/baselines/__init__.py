"""The methods that are there for comparison. Modules that start with `_` are their parts."""
