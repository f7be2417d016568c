"""A tracker's model from detections alone. Nothing here imports Numba, so the tracking may be a server's."""
