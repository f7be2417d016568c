"""The search for each rival's best rules in each scene, on recordings that the table of points does not use."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from benchmarks.tracks import nearest, stonesoup
from benchmarks.tracks.recordings import Recording, for_tuning, scenes, score

RIVALS: dict[str, tuple[Callable[..., Any], Any, Mapping[str, Sequence[Any]]]] = {
    "nearest": (nearest.NearestNeighbour, nearest.Rules(), nearest.CHOICES),
    "stonesoup": (stonesoup.StoneSoup, stonesoup.Rules(), stonesoup.CHOICES),
}


def tune(rival: str) -> None:
    """Print the entries of the rival's `TUNED`."""
    for scene in scenes():
        print(f'    "{scene}": {search(*RIVALS[rival], for_tuning(scene))},', flush=True)


def search(make: Callable[..., Any], start: Any, choices: Mapping[str, Sequence[Any]], runs: list[Recording]) -> Any:
    """Find rules, a named tuple like `start`, that lower the RMS GOSPA of the tracker `make(model, rules)`."""
    return descend(lambda rules: score(lambda model: make(model, rules), runs)[0], start, choices)


def descend(error: Callable[[Any], float], start: Any, choices: Mapping[str, Sequence[Any]]) -> Any:
    """Find rules, a named tuple like `start`, that lower `error(rules)`.

    Each field in turn walks along its `choices` until the error rises. The search ends when no field moves.
    """
    error = cache(error)
    best, before = start, None
    while best != before:
        before = best
        for field, values in choices.items():
            place = values.index(getattr(best, field))
            for onward in (values[place + 1 :], values[:place][::-1]):
                for value in onward:
                    if error(moved := best._replace(**{field: value})) > error(best):
                        break
                    best = min(best, moved, key=error)
    return best
