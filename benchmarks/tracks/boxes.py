"""`Tracker` on camera boxes, beside ByteTrack and BoT-SORT from the `trackers` package. It needs the `bench` extra."""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import supervision
import trackers

import assocd
from benchmarks.report import Rows
from benchmarks.speed.measure import duration
from benchmarks.tracks import mot
from benchmarks.tracks.mot_scores import COMBINED, score_boxes

Run = tuple[list[mot.Tracked], float]  # each frame's report, and the seconds spent in the tracker's `update`


def follow(tracker: Any, video: mot.Video) -> Run:
    """Run a tracker that has the interface of `assocd.Tracker` through a video."""
    reports, seconds = [], 0.0
    for number, frame in enumerate(video.frames):
        began = time.perf_counter()
        tracks = tracker.update(frame.boxes, number, scores=frame.scores)
        seconds += time.perf_counter() - began
        reports.append(mot.Tracked(tracks.ids, tracks.boxes))
    return reports, seconds


def follow_peer(tracker: Any, video: mot.Video) -> Run:
    """Run a tracker of the `trackers` package. Making its input and picking out its confirmed tracks are not timed."""
    reports, seconds = [], 0.0
    for frame in video.frames:
        detections = supervision.Detections(frame.boxes, confidence=frame.scores)
        began = time.perf_counter()
        tracks: Any = tracker.update(detections)
        seconds += time.perf_counter() - began
        confirmed = tracks.tracker_id >= 0
        reports.append(mot.Tracked(tracks.tracker_id[confirmed], tracks.xyxy[confirmed]))
    return reports, seconds


_TRACKERS: dict[str, Callable[[mot.Video], Run]] = {
    "`Tracker`": lambda video: follow(assocd.Tracker(boxes={"width": video.width, "height": video.height}), video),
    "ByteTrack": lambda video: follow_peer(trackers.ByteTrackTracker(), video),
    "BoT-SORT, without camera motion": lambda video: follow_peer(trackers.BoTSORTTracker(enable_cmc=False), video),
}


def table(rounds: int = 3) -> Rows:
    """Each tracker at its defaults. They take turns, video by video, and a time is the median of the rounds' means."""
    videos = mot.videos()
    names = [video.name for video in videos]
    for name in sorted(set(mot.SEQUENCES) - set(names)):
        print(f"{name} is left out, since its data is absent", file=sys.stderr)
    if not videos:
        return
    reports: dict[str, dict[str, list[mot.Tracked]]] = {tracker: {} for tracker in _TRACKERS}
    totals = {tracker: [0.0] * rounds for tracker in _TRACKERS}
    for turn in range(rounds):
        for video in videos:
            for tracker, run in _TRACKERS.items():
                reports[tracker][video.name], seconds = run(video)
                totals[tracker][turn] += seconds
    frames = sum(len(video.frames) for video in videos)
    times = {tracker: statistics.median(totals[tracker]) / frames for tracker in _TRACKERS}

    columns = [*names, COMBINED]
    measures = [f"{measure}, {name}" for measure in ("IDF1", "HOTA") for name in columns]
    yield ["tracker", *measures, "time of a frame", "over ByteTrack's"]
    for tracker, seconds in times.items():
        scores = score_boxes(reports[tracker])
        values = [scores[name].idf1 for name in columns] + [scores[name].hota for name in columns]
        ratio = seconds / times["ByteTrack"]
        yield [tracker, *(f"{value:.1f}" for value in values), duration(seconds), f"{ratio:.2f}"]
