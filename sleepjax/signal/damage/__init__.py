"""Finds damage in an EEG or EOG channel, and repairs it where that is possible."""
