"""Turns the arguments of `reproduce.sh` into `sleepjax train` commands, and checks them."""

import argparse
import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Sequence

from etils import epath

from sleepjax.cli.arguments import parse
from sleepjax.cli.user_modules import import_user_module
from sleepjax.config.fields import Plain, to_plain
from sleepjax.config.loading import load_config
from sleepjax.config.parsed import parse_config
from sleepjax.core.errors import SleepjaxError, check_choice, listing, plural
from sleepjax.core.files import as_path, check_no_backslash
from sleepjax.datasets.selection import cohort_of, select
from sleepjax.experiment import resuming
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.experiment.parallel.request import JobRequest

PAPERS = ("kaleep", "tasa", "fftcn", "ecg_sleepnet")
VARIANTS = ("paper", "default")
# The option that says where a download is, and the cohorts that are subsets of that download.
DOWNLOADS = {
    "sleep_edf": ("sleep_edf_20", "sleep_edf_78", "sleep_edf_197"),
    "slpdb": ("slpdb",),
}
_FLAGS_OF_MODE = {"": [], "--check": ["--check", "--json"], "--prepare-only": ["--prepare-only"]}
_SEE_HELP = "launch/reproduce.sh --help lists the options."


@dataclasses.dataclass(frozen=True)
class PlannedRun:
    """One `sleepjax train` run of a paper's model.

    Attributes:
        paper: The name of the paper's config, such as "tasa".
        variant: "paper" or "default".
        flags: The flags of `sleepjax train`, apart from `--config` and `--workdir`.
        root: The folder that contains the workdirs of all runs.
    """

    paper: str
    variant: str
    flags: Sequence[str]
    root: epath.Path

    @property
    def name(self) -> str:
        """Returns the name by which `--for` and the table know the run, such as "tasa:default"."""
        return f"{self.paper}:{self.variant}"

    @property
    def spec(self) -> str:
        """Returns the value of `--config`."""
        return self.paper if self.variant == "default" else self.name

    @functools.cached_property
    def arguments(self) -> argparse.Namespace:
        """Returns the flags as `sleepjax train` parses them."""
        return parse(["train", f"--config={self.spec}", *self.flags])

    @functools.cached_property
    def shipped(self) -> Plain:
        """Returns the run's config without the user's flags."""
        return to_plain(load_config(self.spec))

    @functools.cached_property
    def config(self) -> Plain:
        """Returns the run's config with the user's flags."""
        return to_plain(load_config(self.spec, self.arguments.overrides))

    @property
    def workdir(self) -> epath.Path:
        """Returns the run's folder, such as `tasa_paper` under `root`.

        If the flags change a setting that a resumed run must keep, the name ends in a digest of
        the changes. A trial and the full run therefore never share a folder.
        """
        name, config = f"{self.paper}_{self.variant}", self.config
        changes = resuming.compare(self.shipped, config).refused
        values = {field: value for field, (_, value) in changes.items()}
        if config["data"]["ids"]:
            values["data.ids"] = config["data"]["ids"]
        if not values:
            return self.root / name
        digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
        return self.root / f"{name}_{digest[:8]}"

    @property
    def command(self) -> list[str]:
        """Returns the words of the run's command."""
        own = [f"--config={self.spec}", f"--workdir={self.workdir}"]
        return [sys.executable, "-m", "sleepjax.main", *own, *self.flags]


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the user has asked `reproduce.sh` to do.

    Attributes:
        runs: The runs in order. Each paper's `:paper` run comes before its default run.
        root: The folder for the runs and the table.
        mode: "--check" or "--prepare-only", or "" to train.
        dry_run: Whether to print the commands instead of running them.
    """

    runs: list[PlannedRun]
    root: epath.Path
    mode: str
    dry_run: bool


def make_plan(argv: Sequence[str]) -> Plan:
    """Parses the arguments of `reproduce.sh`, and checks every run without using the network.

    Raises:
        SleepjaxError: If an argument is wrong. The message names the first run that it affects.
    """
    options, rest = _parse_own_options(argv)
    papers = list(dict.fromkeys(options.papers.split(",")))
    for paper in papers:
        check_choice("--papers", paper, PAPERS)
    root = as_path(options.workdir)
    check_no_backslash(root)
    places = {name: _flag_for_place(name, getattr(options, name)) for name in DOWNLOADS}

    runs = []
    for (paper, variant), flags in _flags_by_run(rest, papers).items():
        run = PlannedRun(paper, variant, [*_FLAGS_OF_MODE[options.mode], *flags], root)
        _check_flags(run)
        if place := places.get(download_of(run)):
            run = dataclasses.replace(run, flags=[place, *run.flags])
        runs.append(run)
    for run in runs:  # These checks take seconds, so they follow the quick ones of all runs.
        try:
            _check_settings(run)
        except SleepjaxError as error:
            raise SleepjaxError(f"{run.name}: {error}") from error
    return Plan(runs, root, options.mode, options.dry_run)


def download_of(run: PlannedRun) -> str:
    """Returns the key in `DOWNLOADS` of a run's cohort, or else the name of the cohort."""
    cohort = run.config["data"]["name"]
    return next((name for name, cohorts in DOWNLOADS.items() if cohort in cohorts), cohort)


def _parse_own_options(argv: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Returns the options of `reproduce.sh` itself, and the other words in their order."""
    parser = argparse.ArgumentParser(
        "launch/reproduce.sh", usage=_SEE_HELP, add_help=False, allow_abbrev=False
    )
    parser.add_argument("--workdir", default="runs/reproduce")
    parser.add_argument("--papers", default=",".join(PAPERS))
    parser.add_argument("--sleep-edf")
    parser.add_argument("--slpdb")
    parser.add_argument("--dry-run", action="store_true")
    modes = parser.add_mutually_exclusive_group()
    for mode in ("--check", "--prepare-only"):
        modes.add_argument(mode, dest="mode", action="store_const", const=mode, default="")
    options, rest = parser.parse_known_args(argv)
    if not options.workdir:
        raise SleepjaxError("--workdir is empty. Name a folder, or leave the option out.")
    return options, rest


def _flag_for_place(download: str, place: str | None) -> str:
    """Returns the train flag for the URL or folder that the user gave for a download, or ""."""
    if place is None:
        return ""
    if place.startswith(("http://", "https://")):
        return f"--config.data.mirror={place}"
    if not place or "://" in place or not as_path(place).is_dir():
        raise SleepjaxError(
            f'--{download.replace("_", "-")} is "{place}", which is not a folder on this machine. '
            "Check the path, or give a URL that starts with http:// or https://."
        )
    return f"--config.data.source={as_path(place)}"


def _flags_by_run(words: Sequence[str], papers: Sequence[str]) -> dict[tuple[str, str], list[str]]:
    """Returns the train flags for each (paper, variant).

    A word applies to the runs that the latest `--for` names, or to all runs before the first one.
    """
    flags: dict[tuple[str, str], list[str]] = {(p, v): [] for p in papers for v in VARIANTS}
    choices = [*papers, *map(":".join, flags)]
    chosen = list(flags)
    for index, word in enumerate(words):
        option, _, names = word.partition("=")
        if option != "--for":
            for run in chosen:
                flags[run].append(word)
            continue
        if not names:
            raise SleepjaxError("--for needs names after an equals sign, as in --for=tasa.")
        named = names.split(",")
        for name in named:
            check_choice("A name after --for=", name, choices)
        if index + 1 == len(words) or words[index + 1].startswith("--for="):
            raise SleepjaxError(f"No train flag follows {word}. To choose papers, use --papers.")
        chosen = [run for run in flags if run[0] in named or ":".join(run) in named]
    return flags


def _check_flags(run: PlannedRun) -> None:
    """Raises an error for a flag that `sleepjax train` lacks, or a field that the config lacks."""
    try:
        arguments = run.arguments
    except SystemExit as stop:  # The parser has printed the cause.
        raise SleepjaxError(f"The flags of {run.name} are wrong. {_SEE_HELP}") from stop
    if arguments.config != run.spec or arguments.out:
        raise SleepjaxError(f"--config and --out cannot be passed on to the runs. {_SEE_HELP}")
    try:
        load_config(run.spec, arguments.overrides)
    except SleepjaxError as error:
        raise SleepjaxError(
            f"{run.name}: {error}\nIf only some runs have this field, put --for=NAME before it."
        ) from error


def _check_settings(run: PlannedRun) -> None:
    """Makes the checks with which `sleepjax train` begins, and looks into a local data folder."""
    arguments = run.arguments
    modules = [import_user_module(module) for module in arguments.imports]
    JobRequest(arguments.jobs, modules)
    parsed = parse_config(load_config(run.spec, arguments.overrides))
    settings = parsed.settings
    for data in settings.data.each:
        cohort_of(data)
        if data.source:
            select(data, settings.signal)
    if absent := [fold for fold in arguments.folds or () if not 0 <= fold < settings.cv.folds]:
        raise SleepjaxError(
            f"--folds has {listing(absent)}, but this run has {plural(settings.cv.folds, 'fold')}, "
            "counted from 0. Put --for=NAME before --folds to apply it to some runs only."
        )
    is_changed = any(not resuming.PLACES.fullmatch(field) for field in parsed.choices.replaced)
    check_run(parsed, None, with_network=is_changed)
