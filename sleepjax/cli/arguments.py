"""Defines the options of each command with their help texts, and parses the command line."""

import argparse
import re
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import Any

from sleepjax import __version__

TABLE_OPTIONS = ("stage_column", "stage_codes", "epoch_seconds")
_WITH_OVERRIDES = ("train", "sweep", "prepare", "evaluate", "adapt", "convert")
_MODELS = "a model/ folder, a workdir, nightjar, robustsleepnet or seqsleepnet"


class _Options:
    """A short way to add arguments to a command's argparse parser, or to one of its groups."""

    def __init__(self, parser_or_group: Any) -> None:
        self._add = parser_or_group.add_argument

    def positional(self, name: str, meaning: str, **settings: Any) -> None:
        """Adds a command-line argument that has no flag, with `meaning` as its help text."""
        self._add(name, help=meaning, **settings)

    def value(self, usage: str, meaning: str, **settings: Any) -> None:
        """Adds a command-line option that takes a value.

        Args:
            usage: The flag, and optionally the name of its value in the help, such as "--out DIR".
            meaning: The help text.
            **settings: Further arguments of argparse's `add_argument`.
        """
        flag, _, metavar = usage.partition(" ")
        self._add(flag, metavar=metavar or None, help=meaning, **settings)

    def text(self, usage: str, meaning: str) -> None:
        """Adds a command-line option that takes a string, which is empty by default."""
        self.value(usage, meaning, default="")

    def repeated(self, usage: str, meaning: str, **settings: Any) -> None:
        """Adds a command-line option that may be repeated, and whose values form a list."""
        self.value(usage, meaning, action="append", default=[], **settings)

    def switch(self, flag: str, meaning: str) -> None:
        """Adds a command-line flag that takes no value, and is true if it is given."""
        self._add(flag, action="store_true", help=meaning)


def _parse_folds(text: str) -> list[int]:
    try:
        return [int(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers joined by commas, such as 0,3") from None


def _parse_vary(text: str) -> tuple[str, list[str]]:
    """Splits a text such as "model.blocks=2,4" into the config field and its values.

    Commas inside brackets do not separate values, and the brackets are removed.
    """
    key, _, values = text.partition("=")
    if not (key and values):
        raise argparse.ArgumentTypeError("give a field and its values, such as model.blocks=2,4")
    parts = re.split(r",(?![^(\[]*[)\]])", values)
    return key, [re.sub(r"^[(\[](.*)[)\]]$", r"\1", part.strip()) for part in parts]


def _parse_part(text: str) -> tuple[int, int]:
    """Parses the value of `--part`, which selects one share of work that several jobs divide.

    For example, "0/4" is the first of four shares, and the result is (0, 4).
    """
    if not (match := re.fullmatch(r"(\d+)/(\d+)", text)):
        raise argparse.ArgumentTypeError("give the part and the number of parts, such as 0/4")
    return int(match[1]), int(match[2])


def _add_config_options(command: ArgumentParser, **settings: Any) -> None:
    """Adds `--config` with the given argparse `settings`, and the options for hypnogram tables."""
    meaning = (
        "a config file, or nightjar, kaleep, tasa, fftcn, vit, ecg_sleepnet, robustsleepnet, "
        "seqsleepnet, attnsleep, tinysleepnet or usleep; the variant :paper follows the authors' "
        "code, :small suits a laptop, and :demo trains on simulated nights"
    )
    add = _Options(command)
    add.value("--config NAME[:VARIANT]", meaning, **settings)
    _add_table_options(add)
    command.epilog = "Change any field with --config.KEY=VALUE, such as --config.data.name=folder."


def _add_fold_options(add: _Options) -> None:
    add.value("--folds 0,3", "train only these folds, counted from 0", type=_parse_folds)
    add.value("--jobs N", "folds to train in parallel (default: one per device or core)", type=int)


def _add_table_options(add: _Options) -> None:
    """Adds the options that describe how to read the stages from a hypnogram file."""
    add.text("--stage-column NAME", "the column of a hypnogram table that contains the stages")
    add.text("--stage-codes CODES", "what numeric stages mean: rem4, rem5, ucddb or 0=W,1=N1,...")
    add.value("--epoch-seconds S", "the duration of one label in seconds", type=float, default=0)


def _add_model_options(add: _Options) -> None:
    """Adds the options that choose the models, their input channels and the output folder."""
    meaning = f"{_MODELS}; repeat it to average several models (default: those three)"
    add.value("--model", meaning, action="append")
    add.text("--channels LIST", "a role, label or derivation for each input, joined by commas")
    add.text("--unit", "overrides the unit of EEG, EOG and ECG channels: uV, mV, V or a.u.")
    _add_output_options(add)


def _add_classes_option(add: _Options) -> None:
    meaning = "merge the stages into 4 classes (W, Light, Deep, REM), 3 (W, NREM, REM) or 2"
    add.value("--classes", meaning + " (W, Sleep)", type=int, choices=(5, 4, 3, 2))


def _add_study_options(add: _Options) -> None:
    """Adds the options that the commands `score` and `stats` share."""
    _add_table_options(add)
    _add_classes_option(add)
    for state in ("off", "on"):
        meaning = "a clock time such as 23:10, or seconds from the start; used for nights that have"
        add.value(f"--lights-{state} TIME", f"{meaning} none in subjects.csv (default: the marker)")
    add.text("--export LIST", "further formats to write: eannot (Luna), bids, nsrr, profusion")
    add.switch("--no-reports", "skip the plot and report of each night, to save time")


def _add_output_options(add: _Options) -> None:
    add.value("--out DIR", "the output folder", required=True)
    add.switch("--overwrite", "replace earlier results in the output folder")


# Each of the following functions adds the arguments of the command that it is named after.


def _train(command: ArgumentParser, add: _Options) -> None:
    _add_config_options(command)
    add.value("--workdir DIR", "the run's folder (default: under runs/); given alone, it resumes")
    _add_fold_options(add)
    instead = _Options(command.add_mutually_exclusive_group())
    instead.switch("--check", "only print the devices, the download size and the estimated time")
    instead.switch("--prepare-only", "download the data and build the dataset, but do not train")

    about = "Compiling for a target needs its compiler, but no such device, data or network."
    target = _Options(command.add_argument_group("with --check", about))
    target.value("--target NAME", "the device to compile for: v4, v5e, v6e, t4, l4, a100 or h100")
    target.value("--chips N", "the number of devices that share each batch", type=int, default=1)
    target.switch("--json", "print the result as JSON")
    target.value("--out DIR", "the folder in which to save the compiled program of each phase")
    target.switch("--overwrite", "replace earlier programs in that folder")

    about = "On Slurm and Cloud TPU, the hosts find each other without these options."
    hosts = _Options(command.add_argument_group("several hosts", about))
    hosts.value("--coordinator HOST:PORT", "the address of process 0")
    hosts.value("--num-processes N", "the total number of processes", type=int)
    hosts.value("--process-id I", "the number of this process, counted from 0", type=int)
    hosts.value("--timeout S", "seconds to wait for an unresponsive host", type=int, default=120)


def _sweep(command: ArgumentParser, add: _Options) -> None:
    _add_config_options(command, required=True, action="append")
    meaning = "a field and the values to try; (A,B) is one value, and KEY+KEY sets two fields"
    add.repeated("--vary KEY=A,B", meaning, type=_parse_vary)
    add.value("--workdir DIR", "the folder for all runs of the sweep", required=True)
    add.value("--seeds N", "seeds to train each point with, on the same folds", type=int, default=1)
    add.text("--baseline POINT", "the point that the other points are tested against")
    add.switch("--one-at-a-time", "change one field at a time, instead of trying the whole grid")
    meaning = "split the work into N parts, and train only part I, counted from 0"
    add.value("--part I/N", meaning, type=_parse_part, default=(0, 1))
    add.switch("--prepare-only", "check the configs and build the datasets, but do not train")
    _add_fold_options(add)


def _prepare(command: ArgumentParser, add: _Options) -> None:
    _add_config_options(command, required=True)
    add.switch("--json", "print the result as JSON")


def _inspect(command: ArgumentParser, add: _Options) -> None:
    add.positional("file", "a recording or a hypnogram file")
    add.switch("--json", "print the result as JSON")
    add.repeated("--hypnogram FILE", "the recording's hypnogram; repeat it for a file of events")
    _add_table_options(add)
    add.value("--out DIR", "the folder for a picture of the hypnogram over the spectrogram")
    add.switch("--overwrite", "replace an earlier picture")


def _score(command: ArgumentParser, add: _Options) -> None:
    add.positional("recordings", "the nights to score", nargs="+", metavar="RECORDING_OR_FOLDER")
    _add_model_options(add)
    add.value("--hypnogram FILE", "a reference hypnogram to compare a single recording with")
    _add_study_options(add)
    add.value("--review-percent P", "percent of epochs to list for review", type=float, default=10)
    add.value("--jobs N", "nights to score in parallel (default: one per core, up to 8)", type=int)
    add.switch("--follow", "score an EDF or BDF file while it is being written")


def _explain(command: ArgumentParser, add: _Options) -> None:
    add.positional("recording", "the recording that contains the epoch")
    _add_model_options(add)
    add.value("--epoch N", "the epoch to explain, counted from 0", required=True, type=int)
    add.text("--head", "the output to explain: stage, apnea or transition (default: the first)")
    add.text("--target CLASS", "the class to explain (default: the predicted class)")


def _evaluate(command: ArgumentParser, add: _Options) -> None:
    _add_model_options(add)
    add.value("--data NAME", "the dataset to test on, such as folder or ucddb", required=True)
    add.text("--source DIR", "the folder with the dataset's raw files")
    _add_table_options(add)
    _add_classes_option(add)
    add.switch("--live", "score each epoch without later samples, as live scoring does")
    command.epilog = "Change other data fields with --config.data.KEY=VALUE."


def _compare(command: ArgumentParser, add: _Options) -> None:
    add.positional("workdirs", "the runs to compare", nargs="+", metavar="WORKDIR")
    add.text("--baseline WORKDIR", "the run to test the others against (default: the first)")
    _add_output_options(add)


def _stats(command: ArgumentParser, add: _Options) -> None:
    add.positional("hypnograms", "the hypnograms to read", nargs="+", metavar="SCORING_OR_FOLDER")
    _add_study_options(add)
    _add_output_options(add)


def _agreement(command: ArgumentParser, add: _Options) -> None:
    add.repeated("--reference DIR", "a scorer's hypnograms; repeat it for a consensus of scorers")
    add.repeated("--test DIR", "the hypnograms of a model or device; repeat it to test several")
    add.value("--table FILE", "one table of all epochs; --reference and --test then name columns")
    add.switch("--overlap", "compare the shared epochs of hypnograms that start or end differently")
    _add_classes_option(add)
    _add_table_options(add)
    _add_output_options(add)


def _adapt(command: ArgumentParser, add: _Options) -> None:
    add.positional("folder", "a folder of recordings with their hypnograms")
    _add_model_options(add)
    _add_classes_option(add)
    _add_table_options(add)
    command.epilog = "Change other fields with --config.KEY=VALUE, such as --config.cv.folds=3."


def _export(command: ArgumentParser, add: _Options) -> None:
    add.value("--model", _MODELS, required=True)
    add.value("--format", "default: onnx", choices=("onnx", "stablehlo"), default="onnx")
    add.text("--channels LIST", "the inputs, for a model that accepts any channels (default: eeg)")
    _add_output_options(add)


def _convert(command: ArgumentParser, add: _Options) -> None:
    add.positional("checkpoint", "a file that the authors' PyTorch code saved")
    add.value("--config NAME:paper", "kaleep:paper, tasa:paper or fftcn:paper", required=True)
    add.text("--key NAME", "the state dict to convert, if the checkpoint has several")
    _add_output_options(add)
    command.epilog = "Give other sizes with --config.KEY=VALUE, such as --config.model.blocks=2."


def _simulate(command: ArgumentParser, add: _Options) -> None:
    add.value("--nights N", "the number of nights, each of another subject", type=int, default=1)
    add.value("--hours H", "the length of each night in hours", type=float, default=8)
    _add_output_options(add)


# For each command, the function that adds its arguments, and its summary.
COMMANDS = {
    "train": (_train, "Train and test a config by cross-validation. Run it again to resume."),
    "sweep": (_sweep, "Cross-validate several configs or a grid of values, and compare them."),
    "prepare": (_prepare, "Build the dataset of a config, and print its counts."),
    "inspect": (_inspect, "Print what sleepjax reads from a recording or a hypnogram file."),
    "score": (_score, "Predict the sleep stages of recordings, with statistics and reports."),
    "explain": (_explain, "Show which parts of an epoch's signal led to its prediction."),
    "evaluate": (_evaluate, "Test a saved model on another dataset."),
    "compare": (_compare, "Compare the scores of runs, with intervals for their differences."),
    "stats": (_stats, "Compute sleep statistics and plots from hypnogram files."),
    "agreement": (_agreement, "Measure how well hypnograms agree with one or more references."),
    "adapt": (_adapt, "Fine-tune and calibrate models on your own scored nights."),
    "export": (_export, "Export a model as ONNX or StableHLO, to run it without sleepjax."),
    "convert": (_convert, "Turn a checkpoint of the authors' PyTorch code into a saved model."),
    "simulate": (_simulate, "Write simulated recordings and hypnograms, to try other commands on."),
}


def build_parser() -> ArgumentParser:
    """Returns the parser of the command line, with a subparser for each command."""
    parser = ArgumentParser("sleepjax", description="Sleep staging in JAX, for research.")
    parser.add_argument("--version", action="version", version=f"sleepjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add, meaning = _Options(command), "a module or .py file that registers your own parts"
        add.repeated("--import MODULE", meaning, dest="imports")
        add_arguments(command, add)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line, and exits with a usage message if it is invalid.

    The result has the further attribute `overrides`. It maps config fields to the values given by
    `--config.KEY=VALUE`, `--stage-column`, `--stage-codes` and `--epoch-seconds`.
    """
    parser, rest, overrides, words = build_parser(), [], {}, iter(argv)
    takes_overrides = bool(argv) and argv[0] in _WITH_OVERRIDES
    for word in words:
        if takes_overrides and word.startswith("--config."):
            key, equals, value = word.removeprefix("--config.").partition("=")
            overrides[key] = value if equals else next(words, "true")
            if not equals and overrides[key].startswith("--"):
                parser.error(f"{word} needs a value, as in {word}=true")
        else:
            rest.append(word)
    arguments = parser.parse_args(rest)
    if arguments.command == "train" and not (arguments.config or arguments.workdir):
        parser.error("train needs --config, or the --workdir of a run to resume")
    if arguments.command == "train" and not arguments.check:
        given = (arguments.target is not None, arguments.chips != 1, arguments.json, arguments.out)
        if any(given):
            parser.error("--target, --chips, --json and --out need --check")
    if arguments.command == "sweep":
        if len(dict(arguments.vary)) < len(arguments.vary):
            parser.error("a field may have only one --vary, which lists all its values")
        arguments.vary = dict(arguments.vary)
    for option in TABLE_OPTIONS:
        if getattr(arguments, option, ""):
            overrides[f"data.{option}"] = getattr(arguments, option)
    arguments.overrides = overrides
    return arguments
