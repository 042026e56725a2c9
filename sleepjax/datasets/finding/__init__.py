"""Finds the nights in a folder, and the subject of each. Every command that takes a folder uses it.

For a folder of recordings (training and `score`), `nights.py` runs three steps:

1. `grouping.py` decides which files are one night.
2. `pairing.py` assigns hypnogram files to the nights, from the same folder or a folder such as
   `hypnograms/`. `predictions.py` keeps a model's predictions from being used as labels.
3. `subjects.py` determines the subjects. `visits.py` detects names that look like several visits of
   one person, which would leak between training and test.

For a folder of hypnograms (`stats` and `agreement`):

1. `hypnograms.py` lists the hypnograms. `outputs.py` recognises those that sleepjax wrote, with the
   help of `stored.py`, and `corrections.py` reads the stages that a person has since changed.
2. For `agreement`, `scorers.py` reads each scorer's hypnograms, and `shared_nights.py` lines up
   their nights with `matching.py`.

`names.py` interprets file names, and `lookup.py` finds the files that a typed name refers to.

Terms:
    part: One of the consecutive pieces of a night that was recorded in several files.
    group: All the files of one night, arranged as its parts.
    stem: A file's name without its extension.
    row: What the user's `subjects.csv` states about a night.
    record: The hidden files in an output folder that list what sleepjax wrote there.
    scorer: A person, a model or a device that has scored nights.
"""
