"""A table of detections as a tracker's scans: its columns, its times, and latitudes and longitudes as metres."""
