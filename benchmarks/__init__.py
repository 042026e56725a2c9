"""Measurements of speed, memory and accuracy. Run one at a time, on a quiet machine."""
