"""Finds the published scores for a run's model and cohort, and how the run differs from them."""

from typing import Any

from sleepjax.config.loading import is_shipped, load_config
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core.settings import Settings
from sleepjax.datasets.dataset import DatasetInfo
from sleepjax.experiment.paper.settings import differing_settings


def paper_of(
    run: Settings, info: DatasetInfo, finished_folds: int, folds: int
) -> dict[str, Any] | None:
    """Returns the entry `paper` of `results.json`, or None if no paper has scores for the cohort.

    The scores come from the shipped config `MODEL:paper`, whichever config the run used.

    Args:
        run: The settings of the run.
        info: The description of the run's dataset.
        finished_folds: The number of folds that are finished.
        folds: The number of folds, finished or not.

    Returns:
        The cohort's entry in `config.paper`; the name of that `config`; and `differences`, a list
        in which each item has a `field`, its value in the `paper` config and its value `here`.
    """
    name = f"{run.model.name}:paper"
    if not is_shipped(name) or len(run.data.each) > 1:
        return None
    paper = ParsedConfig.of(load_config(name)).settings
    # `info.name` may be a label that the user chose, which says nothing about the recordings.
    cohort = run.data.each[0].name
    if not (scores := paper.paper.get(cohort)):
        return None
    found: dict[str, tuple[Any, Any]] = {}
    if scores.get("recordings", info.recordings) != info.recordings:
        # A related cohort may be listed with the scores of the paper's main cohort.
        if cohort != paper.data.name and scores == paper.paper[paper.data.name]:
            found["data.name"] = paper.data.name, cohort
        found["recordings"] = scores["recordings"], info.recordings
    if finished_folds < folds:
        found["finished folds"] = "all", f"{finished_folds} of {folds}"
    found |= differing_settings(paper, run, info)
    listed = [{"field": key, "paper": there, "here": here} for key, (there, here) in found.items()]
    return scores | {"config": name, "differences": listed}
