"""Combines the hypnograms that several people scored for one night.

`voting.py` has the majority vote, which `agreement` and training share. `training_labels.py` turns
the scorers' hypnograms into the labels of a dataset.
"""
