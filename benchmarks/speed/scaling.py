"""Large problems: ten times the targets at the same density, and two threads against one."""

from collections.abc import Iterator
from functools import partial

import assocd
from benchmarks import scenes
from benchmarks.speed.measure import Row, duration, faster, in_turn, megabytes, multiple, peak_memory, timed


def scaling() -> Iterator[Row]:
    grids = scenes.grid(400, 250, 0), scenes.grid(100, 100, 0)
    large, small = (assocd.solve(**grid.edge_fields(), method="bp").iterations for grid in grids)
    yield Row("`bp`, 100,000 targets against 10,000: updates", str(large), str(small), f"{large / small:.2f} times")
    for name, calls in (
        ("`bp`, edges", [partial(assocd.solve, **grid.edge_fields(), method="bp") for grid in grids]),
        ("`auto`, edges", [partial(assocd.solve, **grid.edge_fields()) for grid in grids]),
        ("`bp`, Gaussian", [partial(assocd.solve, grid.gaussian(), method="bp") for grid in grids]),
        ("`auto`, Gaussian", [partial(assocd.solve, grid.gaussian()) for grid in grids]),
    ):
        work = f"{name}, 100,000 targets against 10,000"
        slow, quick = in_turn(*calls, rounds=5, seconds=0.3)
        yield multiple(f"{work}: time", slow, quick)
        yield multiple(f"{work}: memory", peak_memory(calls[0]), peak_memory(calls[1]), megabytes)


def threads() -> Iterator[Row]:
    clean = scenes.grid(16, 16, 0, scenes.CLEAN).edge_fields()
    for work, fields in (
        ("`auto`, 100,000 targets", scenes.grid(400, 250, 0).edge_fields()),
        ("`sample`, clean 16 x 16", clean | {"method": "sample"}),
    ):
        two, one = in_turn(*(partial(assocd.solve, **fields, threads=count) for count in (2, 1)), rounds=5)
        yield faster(f"{work}: two threads against one", two, one)
    million = partial(assocd.solve, **scenes.million())
    yield Row("`bp`, a million Gaussian tracks", duration(timed(partial(million, method="bp"))[0]))
    (two, result), (one, _) = (timed(partial(million, threads=count)) for count in (2, 1))
    yield faster(f"`auto`, the same (estimate {result.error_estimate:.3f}): two threads against one", two, one)
