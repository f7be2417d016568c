"""A picture of tracks over their detections. It needs Matplotlib, which is optional."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from assocd.cli.terminal import printable
from assocd.core.arrays import Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import NO_MATCH, Model
from assocd.core.tracks import Tracks
from assocd.core.views import Pose
from assocd.files.recordings.scans import FileScan, ScanReader

_COLOURS = np.delete(colormaps["tab10"](range(10)), 7, axis=0)  # grey is for the detections that no track used
_MOST_NAMED = 100  # with more tracks than this, none is labelled with its id
_ROOM_FOR_A_NAME = 0.02  # the least distance between labels, as a share of the picture
_MOST_AS_VECTORS = 20_000  # with more detections than this, they are drawn small and as a bitmap


class Picture:
    """Gathers scans, and then draws their first two axes, or their one axis against time."""

    def __init__(self, name: str) -> None:
        if Path(name).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InvalidProblemError("--plot: give a name that ends in .png, .svg or .pdf")
        self.name, self._paths = name, defaultdict[int, list[list[float]]](list)
        self._points, self._owners = [np.empty((0, 2))], list[Integers]([np.empty(0, np.int64)])
        self._first: FileScan | None = None

    def add(self, scan: FileScan, tracks: Tracks) -> None:
        self._first = self._first or scan
        points, owners = scan.fields["detections"], np.zeros(scan.rows.size, np.int64)
        points = points if tracks.boxes is None else (points[:, :2] + points[:, 2:]) / 2
        if "heading" in scan.fields:  # as only a scan of ranges and bearings has
            points = Pose(np.zeros(2), scan.fields["heading"]).places(points)
        owners[tracks.matches[tracks.matches != NO_MATCH]] = tracks.ids[tracks.matches != NO_MATCH]
        self._points.append(self._on_paper(points, scan.fields["time"]))
        self._owners.append(owners)
        for name, place in zip(tracks.ids.tolist(), self._on_paper(tracks.positions, tracks.time).tolist()):
            self._paths[name].append(place)

    def _on_paper(self, positions: Floats, time: float) -> Floats:
        """Return the (n, 2) points to draw: the first two axes, or the time since the first scan and the one axis."""
        assert self._first is not None
        if positions.shape[1] > 1:
            return positions[:, :2]
        return np.column_stack([np.full(len(positions), time - self._first.fields["time"]), positions])

    def draw(self, title: str, reader: ScanReader, model: Model) -> Figure:
        points, owners = np.vstack(self._points), np.concatenate(self._owners)
        figure = Figure(figsize=(10, 8), dpi=130, layout="constrained")
        axes, is_used, is_large = figure.add_subplot(), owners > 0, owners.size > _MOST_AS_VECTORS
        dots: dict[str, Any] = {"s": 1.5 if is_large else 7, "linewidths": 0, "rasterized": is_large}
        axes.scatter(*points[~is_used].T, color="0.65", label="detection in no track", **dots)
        axes.scatter(*points[is_used].T, color=_colours(owners[is_used]), alpha=0.5, **dots)
        paths, colours = list(map(np.array, self._paths.values())), _colours(np.array(list(self._paths), np.int64))
        axes.add_collection(LineCollection(paths, colors=colours, linewidths=0.5 if is_large else 1.3))
        ends = np.reshape([path[-1] for path in paths], (-1, 2))
        rings = {"s": 3 * dots["s"], "edgecolors": "black", "linewidths": 0.5, "zorder": 3}
        axes.scatter(*ends.T, color=colours, **rings)
        axes.scatter([], [], color="white", label="end of a track", **rings)

        # A wild detection must not shrink all the rest to a dot.
        corners = np.transpose(
            model.region[:2] if model.dimensions > 1 else [[0, points[:, 0].max(initial=0)], *model.region]
        )
        axes.ignore_existing_data_limits = True
        axes.update_datalim(np.vstack([corners, *paths]))
        axes.autoscale_view()
        sizes = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
        if model.dimensions > 1 and sizes.max() < 20 * sizes.min():
            axes.set_aspect("equal", adjustable="datalim")
            sizes[:] = sizes.max()
        for index, (name, end) in enumerate(zip(self._paths, ends) if len(ends) <= _MOST_NAMED else ()):
            if (np.abs(ends[:index] - end) > _ROOM_FOR_A_NAME * sizes).any(axis=1).all():
                axes.annotate(str(name), end, (4, 3), textcoords="offset points", color=colours[index], weight="bold")
        axes.yaxis.set_inverted(model.is_boxes)
        across, up = map(printable, self._name_axes(reader))
        axes.set_xlabel(across, parse_math=False)
        axes.set_ylabel(up, parse_math=False)
        axes.set_title(printable(title), parse_math=False)
        figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=1.5)
        return figure

    def _name_axes(self, reader: ScanReader) -> list[str]:
        table = reader.table
        if reader.plane is not None:
            latitude, longitude = reader.plane.centre
            return [
                f"metres east of longitude {longitude}\N{DEGREE SIGN}",
                f"metres north of latitude {latitude}\N{DEGREE SIGN}",
            ]
        if reader.angles is not None:
            ways = ("east of", "north of") if reader.angles.is_compass else ("x from", "y from")
            return [f"{way} the sensor, in the unit of {table.name(table.columns['range'][0])}" for way in ways]
        if table.kind == "boxes":
            return ["x of a box's centre", "y of a box's centre"]
        names = [table.header.cell(table.columns[axis][0]).text or axis for axis in table.axes]
        return names[:2] if len(names) > 1 else [f"time since {self._first.given_time if self._first else 0}", *names]


def _colours(ids: Integers) -> Floats:
    return np.asarray(_COLOURS[(ids - 1) % len(_COLOURS)])
