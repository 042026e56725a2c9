"""Scores, intervals, calibration and sleep statistics, in NumPy."""
