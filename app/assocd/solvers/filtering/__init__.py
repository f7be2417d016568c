"""The Kalman filter along each hypothesis of a track, one sensor after another."""
