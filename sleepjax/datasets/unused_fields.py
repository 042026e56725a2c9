"""Explains why a config field under `data`, `signal` or `cv` has no effect on the dataset."""

import re
from typing import Any

from sleepjax.config.choices import is_off
from sleepjax.config.fields import Plain, flatten
from sleepjax.config.parsed import ParsedConfig, WhyUnused
from sleepjax.core.errors import SleepjaxError, collect_warnings
from sleepjax.core.scorers.training_labels import CONSENSUS
from sleepjax.core.settings import DataSettings, Settings
from sleepjax.datasets.cohorts import COHORTS, find_nights
from sleepjax.datasets.selection import cohort_of, plan_of, takes_raw_arrays
from sleepjax.signal.labels import ROLES, VOLTAGE_ROLES, role_of_name

RAW_ARRAYS = "the arrays are used as they are, unless data.preprocess_arrays is true"


def explain_data_fields(parsed: ParsedConfig) -> WhyUnused:
    """Returns a function that gives the reason why a config field has no effect, or else "".

    The function only judges the fields under `data`, `signal` and `cv`.
    """
    settings, values = parsed.settings, parsed.values

    def why_unused(field: str, other: Any) -> str:
        group, _, leaf = field.partition(".")
        if is_off(field, values[field]):
            return ""
        if group == "data":
            return _data_field(leaf, parsed.fields["data"], settings)
        if group == "signal":
            return _signal_field(leaf, settings)
        return _cv_field(leaf, settings) if group == "cv" else ""

    return why_unused


def _data_field(leaf: str, fields: Plain, settings: Settings) -> str:
    """Returns why the field `data.<leaf>` has no effect, or "". `fields` is the `data` section."""
    cohorts = dict(settings.data.cohorts)
    if match := re.fullmatch(r"cohorts\.([^.]+)\.(.+)", leaf):
        return _cohort_field(match[2], cohorts[match[1]], settings)
    if leaf == "name":
        name, kept = fields["name"], {*cohorts, *(cohort.name for cohort in cohorts.values())}
        if cohorts and "," not in name and name not in kept:
            return (
                "data.cohorts replaces that dataset. To train on all of them, set "
                f"data.name={name},{','.join(cohorts)}"
            )
        return ""
    if leaf == "simulation.population" and _simulates_nights(settings):
        return ""  # It also chooses the people that are simulated for pretraining.
    overridden = {label: flatten(fields["cohorts"].get(label, {})) for label in cohorts}
    sharing = [cohort for label, cohort in cohorts.items() if leaf not in overridden[label]]
    if cohorts and not sharing and leaf != "classes":
        return "every cohort in data.cohorts has a value of its own"
    reasons = [_cohort_field(leaf, cohort, settings) for cohort in sharing or [settings.data]]
    return reasons[0] if all(reasons) else ""


def _simulates_nights(settings: Settings) -> bool:
    """Returns whether any part of the training, such as pretraining, uses simulated nights.

    The simulated nights may be the main data, or be used in a fraction of the steps (`replay`).
    """
    return any(p.data == "simulated" or p.replay for p in settings.phases_to_run().values())


def _cohort_field(leaf: str, data: DataSettings, settings: Settings) -> str:
    """Returns why the field `data.<leaf>` has no effect on the cohort that `data` names, or ""."""
    if not _is_read_by_cohort(leaf, data):
        return f'the dataset "{data.name}" does not use it'
    if leaf == "scorer":
        return _scorer_field(data)
    channels = {name.strip().casefold() for name in data.channels.split(",")}
    if leaf == "prefer" and channels.isdisjoint(ROLES):
        return "data.channels names no role, such as eeg"
    if leaf == "unit" and uses_raw_arrays(settings):
        return RAW_ARRAYS
    if leaf == "unit" and not _may_have_role(settings, VOLTAGE_ROLES):
        return "data.channels names no EEG, EOG or ECG"
    return ""


def _scorer_field(data: DataSettings) -> str:
    """Returns why `data.scorer` has no effect on a cohort that may have several scorers, or ""."""
    if data.scorer == 1 or not data.source:
        return ""
    if data.name in ("npz", "npy"):
        return "" if data.scorer == CONSENSUS else "arrays have no numbered scorers"
    try:
        with collect_warnings():
            nights = find_nights(data)
    except (SleepjaxError, OSError):
        return ""  # Loading the dataset reports it.
    if data.scorer == CONSENSUS:
        has_effect = any(len(night.scorers) > 1 for night in nights)
    else:
        has_effect = any(night.scorers for night in nights)
    if has_effect or not nights:
        return ""
    return (
        f"no night in {data.source} has several scorers. Number them from 1, as in "
        "NAME_scorer1.txt and NAME_scorer2.txt; docs/scorers.md shows the layouts"
    )


def _is_read_by_cohort(leaf: str, data: DataSettings) -> bool:
    """Returns whether the cohort that `data` names uses the field `data.<leaf>`."""
    cohort = cohort_of(data)
    if leaf in ("source", "stage_column", "stage_codes", "epoch_seconds", "scorer"):
        return leaf in cohort.reads
    if leaf.startswith("cohort_options."):
        return leaf.partition(".")[2] in COHORTS.keywords(data.name)
    is_read = {
        "mirror": bool(cohort.downloads) and not data.source,
        "simulation": data.name == "simulated",
        "keep_unscored": data.name == "folder",
        "preprocess_arrays": cohort.preprocessed,
    }
    return is_read.get(leaf.partition(".")[0], True)


def uses_raw_arrays(settings: Settings) -> bool:
    """Returns whether the settings feed NumPy arrays of epochs to the model without preprocessing.

    It returns False if training starts from a saved model (`init_from`), because that model's own
    preprocessing then applies.
    """
    return takes_raw_arrays(settings.data) and not settings.init_from


def _may_have_role(settings: Settings, roles: tuple[str, ...]) -> bool:
    """Returns whether any input channel may be one of the signal types in `roles`, such as "eeg".

    A channel whose type cannot be told from its name in the config counts as a possible match.
    """
    plans = [plan_of(data, settings.signal) for data in settings.data.each]
    return any(role_of_name(name) in (*roles, None) for plan in plans for name in plan.channels)


def _signal_field(leaf: str, settings: Settings) -> str:
    """Returns why the field `signal.<leaf>` has no effect, or ""."""
    signal = settings.signal
    match leaf:
        case "band_hz" if signal.filter == "none":
            return "signal.filter is none"
        case "epsilon_uv" if signal.scaling != "zscore":
            return "signal.scaling is not zscore"
        case "skip_artefacts" if signal.scaling not in ("robust", "quartiles", "spectrum"):
            return "signal.scaling is not one that measures the whole recording"
        case "skip_artefacts" if not _may_have_role(settings, ("eeg", "eog")):
            return "data.channels names no EEG or EOG"
        case "upright_ecg" if not _may_have_role(settings, ("ecg",)):
            return "data.channels names no ECG"
        case "limit_uv" | "epsilon_uv" if not _may_have_role(settings, VOLTAGE_ROLES):
            return "data.channels names no EEG, EOG or ECG"
        case "limit_uv" if uses_raw_arrays(settings):
            return RAW_ARRAYS
    return ""


def _cv_field(leaf: str, settings: Settings) -> str:
    """Returns why the field `cv.<leaf>` has no effect, or ""."""
    cv = settings.cv
    has_folds = cv.folds > 1 or cv.split == "cohort"
    match leaf:
        case "reject_in_test" if not settings.signal.limit_uv:
            return "signal.limit_uv is 0. KAleep-Net's authors use signal.limit_uv=100"
        case "folds" if cv.split == "cohort" and cv.folds != len(settings.data.each):
            return "cv.split=cohort makes one fold for each cohort"
        case "test_fraction" if cv.split == "cohort":
            return "cv.split=cohort makes one fold for each cohort"
        case "test_fraction" if cv.folds > 1:
            return f"cv.folds is {cv.folds}. For a single split, set cv.folds=1"
        case "seed" | "order" if not (has_folds or cv.test_fraction or cv.val_fraction):
            return "no subject is held out"
        case "seed" if cv.order == "sorted":
            return "cv.order=sorted draws nothing at random"
        case "seed" if cv.order == "balanced" and cv.folds > 1 and not cv.val_fraction:
            return "cv.order=balanced draws only the validation subjects, and cv.val_fraction is 0"
        case "order" if cv.order == "balanced" and (cv.folds == 1 or cv.split == "cohort"):
            return "it needs cv.folds of 2 or more, and a split by subject or by recording"
    return ""
