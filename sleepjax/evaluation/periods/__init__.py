"""Divides a file into its periods in bed: its nights, and its naps."""
