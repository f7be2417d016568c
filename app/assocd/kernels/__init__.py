"""The toolkit that compiled kernels are written with.

A *kernel* is a compiled function that Python calls. A *leaf* is one that only kernels call. These rules hold for all:

- A kernel takes all clusters in one call. `Clusters` is a few flat arrays in which each cluster is contiguous, so
  thousands of clusters cost no more Python calls than one.
- One source serves two number types. A kernel that is written with the arithmetic of `wide.py` is compiled both for
  doubles and for *wide numbers*, which are doubles with an unlimited exponent.
- BP's sums and a patch's tables are too short to vectorise along. So `lanes.py` makes eight floats into one value,
  whose *lanes* are eight nodes or eight patches. Wide numbers have one lane.
- A kernel pays for work before doing it (`meter.py`), at costs that are named at the top of its module. Under a time
  limit, paying also reads the clock.
- Kernels release the GIL, and run on threads of our own (`core/team.py`), since Numba's `parallel=True` can abort the
  process when several threads call it. Patches and chains are cut into tasks that do not depend on the thread count.
- A leaf returns no array, since it keeps no reference counts. One that must is an `allocating_leaf`.
- No index is checked. `inputs/` checks every index first, and `make test-bounds` runs the tests with checks on.
- The cache (`cache.py`) is keyed on source text. It follows `from assocd... import` lines, so import kernels that way.
  It is in `NUMBA_CACHE_DIR` if that is set, else beside the package and, where that is read-only, in ~/.cache/assocd.

`cache.py`, `linking.py`, `lanes.py`, `prefetch.py` and the count of trailing zeros in a word build on parts that Numba
does not document. That is why its version is pinned to one series.
"""
