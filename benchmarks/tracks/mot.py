"""Camera detections of three MOT17 sequences, read from MOTChallenge's files. Lengths are in pixels."""

from configparser import ConfigParser
from pathlib import Path
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from benchmarks.speed.library import SOLENT

FOLDER = SOLENT.with_name("mot")
SEQUENCES = ("MOT17-02", "MOT17-05", "MOT17-10")


class Frame(NamedTuple):
    """What the detector found in one image."""

    boxes: Floats  # (detections, 4): left, top, right, bottom
    scores: Floats  # (detections,), from 0 to 1


class Tracked(NamedTuple):
    """What a tracker reported for one image."""

    ids: Integers  # (tracks,)
    boxes: Floats  # (tracks, 4): left, top, right, bottom


class Video(NamedTuple):
    name: str
    width: int
    height: int
    frames: list[Frame]


def videos() -> list[Video]:
    """Read the sequences whose data is present."""
    return [read_video(FOLDER / name) for name in SEQUENCES if (FOLDER / name).exists()]


def read_video(folder: Path) -> Video:
    """Read `seqinfo.ini`, and `det.txt`, whose rows are frame (from 1), id, left, top, width, height and score."""
    settings = ConfigParser()
    settings.read_string((folder / "seqinfo.ini").read_text())
    width, height, length = (settings.getint("Sequence", key) for key in ("imWidth", "imHeight", "seqLength"))
    rows = np.loadtxt(folder / "det.txt", delimiter=",", ndmin=2)
    corners = np.hstack([rows[:, 2:4], rows[:, 2:4] + rows[:, 4:6]])
    masks = (rows[:, 0] == number for number in range(1, length + 1))
    return Video(folder.name, width, height, [Frame(corners[mask], rows[mask, 6]) for mask in masks])


def write_tracks(file: Path, frames: list[Tracked]) -> None:
    """Write a tracker's reports, one for each frame from the first, as a MOTChallenge result file."""
    with file.open("w") as lines:
        for number, frame in enumerate(frames, start=1):
            for name, (left, top, right, bottom) in zip(frame.ids, frame.boxes, strict=True):
                print(number, name, left, top, right - left, bottom - top, 1, -1, -1, -1, sep=",", file=lines)
