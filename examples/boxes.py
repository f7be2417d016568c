"""Track a camera's boxes, which needs only the image's size.

    python examples/boxes.py

Boxes may be in pixels, or in shares of the image with a width and height of 1. Time is in frames, so give a frame's
number if you skip some. If the detector runs less often than every 15th frame, leave `time` out, so that each run
counts as one frame. A scan's `covariances`, if any, are those of each box's left, top, right and bottom.

What a box can do depends on its score. The thresholds are fixed, so rescale the scores of a detector that is less sure
of its good boxes. Without `scores`, each box counts as 0.9.

- From 0.55, a box may start a track: at 0.6 within about five frames, and at 0.9 at once or in two.
- From 0.25 to 0.55, it starts none. From about 0.4 it keeps a track going.
- Below 0.25, it is not used.

A track is reported while it is likely to be real and visible. One that is hidden for up to about 40 frames returns
with its id.

Any field of the model but `region` may still be given, in place of its value in `DEFAULTS`. A sensor has only the three
fields shown there. Raise `speed` for boxes that move by over half their width or a third of their height in a frame.
"""

import assocd

# What `boxes` implies, so there is no need to pass it. It was tuned on pedestrians, at 14 to 30 frames a second.
# Each list is for the centre's x and y, the width and the height. Its numbers are shares of the box's own width (for x
# and the width) or height (for y and the height).
DEFAULTS = {
    "sensors": [{"noise": [0.08, 0.04, 0.13, 0.065], "false_alarms": 9, "detection_probability": 0.82}],
    "speed": [0.16, 0.08, 0.01, 0.01],
    "velocity_walk": [0.006, 0.001, 0.0006, 0.0005],
    "position_walk": [0.045, 0.022, 0.035, 0.018],
    "lifetime": 90,
    "initial_count": 20,
    "birth_rate": 0.2,
    "hide_rate": 0.06,
    "return_rate": 0.09,
    "confirm_above": 0.3,
    "posterior": "track",
}


def main() -> None:
    tracker = assocd.Tracker(boxes={"width": 1920, "height": 1080})
    for frame in range(3):
        found = [[100 + 4 * frame, 300, 180 + 4 * frame, 520], [900, 500, 1020, 800]]  # left, top, right, bottom
        tracks = tracker.update(found, frame, scores=[0.9, 0.8])
    assert tracks.boxes is not None
    print(tracks.ids, tracks.boxes[1])  # [1 2] [ 900.  500. 1020.  800.]


if __name__ == "__main__":
    main()
