"""What a tracker is given: its model, its scans and its state. Clients use these too, so none imports Numba."""
