"""IDF1 and HOTA of tracked boxes, from `trackeval`. It needs the `bench` extra."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from trackeval.datasets import MotChallenge2DBox
from trackeval.metrics import HOTA, Identity

from benchmarks.tracks import mot

COMBINED = "combined"


class BoxScore(NamedTuple):
    """Both in percent."""

    idf1: float
    hota: float


def score_boxes(reports: dict[str, list[mot.Tracked]]) -> dict[str, BoxScore]:
    """Score the reports of each named sequence, and all together under COMBINED.

    As is usual for MOT17, only pedestrians count, and a box on a distractor, such as a reflection, is passed over.
    """
    with TemporaryDirectory() as folder:
        (results := Path(folder, "tracker", "data")).mkdir(parents=True)
        for name, frames in reports.items():
            mot.write_tracks(results / f"{name}.txt", frames)
        dataset = MotChallenge2DBox(
            {
                "BENCHMARK": "MOT17",
                "GT_FOLDER": str(mot.FOLDER),
                "GT_LOC_FORMAT": "{gt_folder}/{seq}/gt.txt",
                "TRACKERS_FOLDER": folder,
                "SEQ_INFO": {name: len(frames) for name, frames in reports.items()},
                "SKIP_SPLIT_FOL": True,
                "PRINT_CONFIG": False,
            }
        )
        paired = {
            name: dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("tracker", name), "pedestrian")
            for name in reports
        }
    identity, hota = _measured(Identity({"PRINT_CONFIG": False}), paired), _measured(HOTA(), paired)
    return {name: BoxScore(100 * identity[name]["IDF1"], 100 * hota[name]["HOTA"].mean()) for name in identity}


def _measured(metric: Any, sequences: dict[str, Any]) -> dict[str, Any]:
    each = {name: metric.eval_sequence(data) for name, data in sequences.items()}
    return each | {COMBINED: metric.combine_sequences(each)}
