"""Cohorts, the simulator, and the TFDS store that holds their epochs."""
