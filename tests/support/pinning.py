"""What a release offers and stores, for the tests that hold later releases to it.

python -m tests.support.pinning interface   # Pins what has been added to the interface.
python -m tests.support.pinning models      # Writes the fixture of a new format, once.
"""

import dataclasses
import inspect
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import sleepjax
from sleepjax import layers, models
from sleepjax.cli.arguments import build_parser
from sleepjax.commands.scored_night import ScoredNight
from sleepjax.commands.stager import LiveEpoch, Stream
from sleepjax.config.fields import flatten
from sleepjax.core.files import FORMAT
from sleepjax.core.hypnogram import Event, Hypnogram
from sleepjax.core.recording import Channel, Recording
from sleepjax.datasets.loading import EpochDataset
from tests.support import runs

FIXTURES = runs.ROOT / "tests/fixtures"
# What docs/reference.md names of the objects that the public functions return.
_MEMBERS = {
    Recording: "channels duration_s gaps start",
    Channel: "label rate_hz unit load",
    Hypnogram: "stages onsets_s counts events classes",
    Event: "onset_s duration_s name",
    ScoredNight: "onsets_s stages confidence probabilities classes flags statistics channels notes "
    "to_pandas to_annotations to_yasa plot models",
    EpochDataset: "split summary",
    Stream: "push",
    LiveEpoch: "onset_s stage name probabilities flag",
}
_NARROW = {
    "kaleep": {"model.lstm_width": 4, "model.context": "bilstm"},
    "tasa": {"model.width": 8, "model.hidden_width": 8},
    "fftcn": {"model.raw_width": 4, "model.map_columns": 8},
    "vit": {"model.width": 8, "model.hidden_width": 8, "model.shared_width": 8},
    "ecg_sleepnet": {"model.recurrent_width": 4, "model.lstm_width": 2, "phases": "train"},
    "nightjar": {"model.width": 8, "model.filters": 8, "model.raw": True},
}


def _arguments(name, function):
    yield name
    if inspect.isclass(function) and issubclass(function, Exception):
        return
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name not in ("parent", "name"):  # Flax adds these to every module.
            how = "by keyword" if argument.kind == argument.KEYWORD_ONLY else f"in place {place}"
            shown = (
                argument.default.__name__
                if inspect.isclass(argument.default)
                else repr(argument.default)
            )
            default = "" if argument.default is argument.empty else f"={shown}"
            yield f"{name}({argument.name}{default}) {how}"


def interface():
    """One line for each public name, argument, flag and config field."""
    for module in (sleepjax, layers, models):
        for name in module.__all__:
            yield from _arguments(f"{module.__name__}.{name}", getattr(module, name))
    yield from _arguments("sleepjax.Stager.score", sleepjax.Stager.score)
    yield from _arguments("sleepjax.Stager.embed", sleepjax.Stager.embed)
    yield from _arguments("sleepjax.Stager.stream", sleepjax.Stager.stream)
    for kind, names in _MEMBERS.items():
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        present = {*dir(kind), *(field.name for field in fields)}
        yield from (f"{kind.__name__}.{name}" for name in names.split() if name in present)
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            yield f"sleepjax {name} {(action.option_strings or [action.dest])[0]}"
    for name in runs.MODELS:
        config = sleepjax.load_config(name)
        for key in flatten(config.to_dict()):
            if key.startswith("model.") or (name == "kaleep" and not key.startswith("paper.")):
                yield f"{name} --config.{key}"
        yield from (f"{name} --config.pretrain.{phase}" for phase in config.pretrain)


def score_noise(model):
    """Each head's probabilities for ten epochs of noise, from a generator that never changes."""
    stager = sleepjax.Stager(model)
    shape = (len(stager._ensembles[0].card.inputs), 10 * 30 * 128)
    noise = np.random.RandomState(0).normal(size=shape) * np.linspace(5, 40, shape[1])
    return stager.score(noise, rate_hz=128, unit="uV").probabilities


def write_models(folder):
    """A whole workdir of Nightjar, and one saved model of each other system."""
    folder.mkdir()
    for name, fields in _NARROW.items():
        with tempfile.TemporaryDirectory() as workdir:
            config = runs.quick(
                name, fields | {"model.context_width": 8, "train.steps_per_pass": 10}
            )
            sleepjax.cross_validate(config, workdir, [0])
            kept = Path(workdir, "" if name == "nightjar" else "fold_00/model")
            shutil.copytree(
                kept, folder / name, ignore=shutil.ignore_patterns("logs", ".lock", "*.html")
            )
        np.savez(folder / f"{name}.npz", **score_noise(folder / name))
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes the folder's path in it.


if __name__ == "__main__":
    if sys.argv[1] == "models":
        write_models(FIXTURES / f"format_{FORMAT}")
    else:
        pinned = FIXTURES / "interface.txt"
        lines = {*interface(), *(pinned.read_text().splitlines() if pinned.exists() else ())}
        pinned.write_text("\n".join(sorted(lines)) + "\n")
