"""The folder of a run, which records its config, data and code, and its finished folds."""

import dataclasses
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from etils import epath

from sleepjax.config.fields import Plain
from sleepjax.config.loading import stored_config
from sleepjax.config.parsed import ParsedConfig
from sleepjax.core import migration
from sleepjax.core.errors import SleepjaxError, listing
from sleepjax.core.files import (
    FORMAT,
    PathLike,
    as_path,
    locked,
    read_json,
    read_stored,
    using_bucket,
    write_json,
    write_text,
)
from sleepjax.core.registry.source import has_changed
from sleepjax.core.settings import Settings
from sleepjax.experiment import resuming
from sleepjax.experiment.provenance import earlier_releases
from sleepjax.experiment.provenance.environment import environment
from sleepjax.experiment.provenance.parts import Part, Parts, changed_parts
from sleepjax.inference.saved_model import read_model
from sleepjax.models.variables import first_difference, shapes_by_name

_PARTS = "provenance.json"


@dataclasses.dataclass(frozen=True)
class Identity:
    """Checksums and summaries of a training run's data, network and code.

    A run can be resumed only if they match the ones that were stored when the run began.
    """

    fingerprint: str  # Of the dataset's subjects and labels.
    signals: dict[str, int]  # A checksum of each recording's samples.
    shapes: dict[str, list[int]]  # Of the network's variables.
    registered_by: str  # The module of a user's own model. It is only ever shown.
    parts: Parts
    # Digests of the files that define a user's model and losses. Earlier releases stored these.
    source: str
    losses: dict[str, str]
    method: str | None = None  # Only `record_fold` sets it. See `RunFolder.method`.


@dataclasses.dataclass(frozen=True)
class RunFolder:
    """The folder of a run, with methods that read what the run has stored."""

    folder: epath.Path

    def fold_dir(self, fold: int) -> epath.Path:
        """Returns the folder of a fold, such as `fold_03`."""
        return self.folder / f"fold_{fold:02d}"

    def is_finished(self, fold: int) -> bool:
        """Returns whether a fold has been trained and tested."""
        return (self.fold_dir(fold) / "fold.json").exists()

    def record(self) -> dict[str, Any]:
        """Reads `run.json`, which has details such as a run's software versions and checksums.

        Keys that an earlier release of sleepjax did not write get default values.
        """
        file = self.folder / "run.json"
        return migration.upgrade_run_record(read_stored(file) if file.exists() else {})

    def is_from_earlier_release(self) -> bool:
        """Returns whether the run began before sleepjax recorded what a run computes."""
        return _has_run(self.folder) and self.record()["earlier_release"]

    def method(self) -> str | None:
        """Returns the name of the outside method whose predictions `record_fold` stored here.

        The result is "" if the user gave no name, and None if `record_fold` did not make the run.
        """
        return self.record().get("method") if _has_run(self.folder) else None

    def parts(self) -> dict[str, Part]:
        """Reads the summaries of the run's data and code that are used to detect changes to them.

        They are stored in `provenance.json`, by names such as "the network". A run that an earlier
        release of sleepjax began has no summaries until it is resumed.
        """
        file = self.folder / _PARTS
        stored = read_stored(file)["parts"] if file.exists() else {}
        return {name: Part(**fields) for name, fields in stored.items()}


@dataclasses.dataclass(frozen=True)
class Workdir(RunFolder):
    """The folder of a run, together with the config that is to be trained there.

    Attributes:
        parsed: The config.
        begun: Whether the folder contained a run when it was opened.
        is_default: Whether the user named no folder, so that one under `runs/` is chosen.
    """

    parsed: ParsedConfig
    begun: bool = False
    is_default: bool = False

    @property
    def config(self) -> Plain:
        """Returns the config's values, as `config.json` stores them."""
        return self.parsed.fields

    @functools.cached_property
    def settings(self) -> Settings:
        """Returns the run's config as typed settings.

        If an earlier release of sleepjax began the run, the config is interpreted as in that
        release, so that the run resumes with the same behaviour.
        """
        if self.is_from_earlier_release():
            return earlier_releases.settings_as_released(self.config)
        return self.parsed.settings

    def difference(self, identity: Identity) -> str:
        """Returns a clause that says what has changed since the run began, or "" if nothing has."""
        if not _has_run(self.folder):
            return ""
        record, stored = self.record(), self.parts()
        if read_stored(self.folder / "config.json")["fingerprint"] != identity.fingerprint:
            return (
                "it was made from other recordings or labels (the files have changed, or an "
                "earlier sleepjax misread them)"
            )
        signals = record["signals"]
        if changed := [name for name in signals if signals[name] != identity.signals.get(name)]:
            return f"it was made from other signals (those of {listing(changed, 4)} have changed)"
        shapes = record["shapes"]
        if shapes is None and (saved := sorted(self.folder.glob("fold_*/model/model.json"))):
            shapes = shapes_by_name(read_model(saved[0].parent).variables)
        if shapes is not None and (difference := first_difference(shapes, identity.shapes)):
            return f"it was made with another network ({difference})"
        if stored:
            return describe_changes(changed_parts(stored, identity.parts))
        sources = [(self.config["model"]["name"], record["source"], identity.source)]
        sources += [(k, record["losses"].get(k, ""), v) for k, v in identity.losses.items()]
        edited = [f'the code of "{name}"' for name, old, new in sources if has_changed(old, new)]
        return describe_changes(edited)

    def refusal(self, difference: str) -> SleepjaxError:
        """Returns the error for a run that cannot be resumed, given a clause that says why."""
        return SleepjaxError(
            f"The run in {self.folder} cannot be continued: {difference}.\nChoose a new --workdir, "
            "or undo the change. The folds that it has finished can still be used."
        )

    def claim(self, identity: Identity, will_train: bool) -> None:
        """Records a new run in the folder, or raises an error if a different run is stored there.

        Args:
            identity: Checksums of the run's data, network and code, to store or to compare.
            will_train: Whether any fold will be trained. If not, a stored run is left unchanged.
        """
        with locked(self.folder / ".lock"):
            adjusted: resuming.Changes = {}
            if _has_run(self.folder):
                # Another process may have begun a run since the folder was opened.
                changes = _check_config(self.folder, self.config).free
                if difference := self.difference(identity):
                    raise self.refusal(difference)
                if not will_train and self.parts():
                    return
                if will_train:
                    adjusted = {k: v for k, v in changes.items() if k.endswith(".accumulate")}
            self.write(identity, resuming.in_words(adjusted), will_train)

    def store_numbers(self, parts: Parts) -> None:
        """Stores sample outputs of the run's JAX functions in `provenance.json`, if it lacks them.

        `parts` computes the samples, such as the loss for a fixed batch. When the run is resumed,
        they show whether edited code still computes the same numbers.
        """
        lacking = [name for name, part in self.parts().items() if part.numbers == {}]
        if measured := {name: parts[name].measured() for name in lacking if name in parts}:
            with locked(self.folder / ".lock"):
                stored = self.parts()
                for name, numbers in measured.items():
                    stored[name] = dataclasses.replace(stored[name], numbers=numbers)
                self._write_parts(stored)

    def write(self, identity: Identity, adjustments: list[str], will_train: bool) -> None:
        """Writes `provenance.json`, `run.json` and `config.json`, which describe the run.

        `config.json` is written last, since its presence shows that the run has begun.
        `adjustments` describes the config fields that have changed since the run was last trained.
        The caller must hold the folder's lock.
        """
        is_new = not _has_run(self.folder)
        record = migration.upgrade_run_record({}) if is_new else self.record()
        stored = {} if is_new else self.parts()
        # After an upgrade, today's traces make the next check quick. The numbers never change.
        parts = dict(stored)
        for name, part in identity.parts.items():
            numbers = stored[name].numbers if name in stored else None
            parts[name] = dataclasses.replace(part, numbers=numbers or part.numbers)
        environments = record["environments"]
        if (is_new or will_train) and (now := environment()) not in environments:
            environments.append(now)
        record = {
            "format": FORMAT,
            "earlier_release": self.is_from_earlier_release(),
            "environments": environments,
            "adjustments": record["adjustments"] + adjustments,
            "registered_by": identity.registered_by,
            "signals": identity.signals,
            "shapes": identity.shapes,
        }
        if identity.method is not None:
            record["method"] = identity.method
        self._write_parts(parts)
        write_json(self.folder / "run.json", record)
        if is_new or will_train:
            config = {"format": FORMAT, **self.config, "fingerprint": identity.fingerprint}
            write_json(self.folder / "config.json", config)

    def _write_parts(self, parts: Parts) -> None:
        stored = {name: part.to_json() for name, part in parts.items()}
        write_text(self.folder / _PARTS, json.dumps({"format": FORMAT, "parts": stored}) + "\n")


def describe_changes(names: list[str]) -> str:
    """Returns a clause for an error message that names what has changed, or "" for no names."""
    return f"since it began, there has been a change to {' and '.join(names)}" if names else ""


def open_workdir(parsed: ParsedConfig, path: PathLike | None) -> Workdir:
    """Returns the workdir for a config, without writing anything.

    It raises an error if the folder contains a run with another config, or other results.

    Without a path, it returns an unused folder under `runs/`. Whether an earlier run is resumed
    instead can only be decided once the data is loaded.
    """
    if not path:
        return next(workdir for workdir in default_workdirs(parsed) if not workdir.begun)
    folder = as_path(path)
    with using_bucket(folder):
        begun = _has_run(folder)
    if begun:
        _check_config(folder, parsed.fields)
    elif _has_results(folder):
        raise SleepjaxError(f"{folder} contains other results. Choose a new --workdir.")
    return Workdir(folder, parsed, begun)


def default_workdirs(parsed: ParsedConfig) -> Iterator[Workdir]:
    """Yields the folders under `runs/` that could be used if the user names no folder for a run.

    The folders of earlier runs with a matching config come first, and an unused folder comes last.
    """
    stem = re.sub(r"\W", "_", f"{parsed.settings.name}_{parsed.settings.data.name}")
    digest = hashlib.sha256(json.dumps(parsed.fields, sort_keys=True).encode()).hexdigest()[:6]
    # A new field changes the digest, so the stored configs decide.
    earlier = [file.parent for file in sorted(as_path("runs").glob(f"{stem}_*/config.json"))]
    suffixes = itertools.chain([""], (f"_{number}" for number in itertools.count(2)))
    numbered = (as_path("runs") / f"{stem}_{digest}{suffix}" for suffix in suffixes)
    for folder in itertools.chain(earlier, (each for each in numbered if each not in earlier)):
        workdir = Workdir(folder, parsed, _has_run(folder), is_default=True)
        if workdir.begun and _is_same_command(workdir):
            yield workdir
        elif not workdir.begun and not _has_results(folder):
            yield workdir
            return


def _has_run(folder: epath.Path) -> bool:
    return (folder / "config.json").exists()


def _has_results(folder: epath.Path) -> bool:
    return any((folder / name).exists() for name in ("results.json", "report.html", "model.json"))


def _is_same_command(workdir: Workdir) -> bool:
    """Returns whether the run stored in a folder may be resumed although the user did not name it.

    The stored config must equal the requested one, `workdir.config`, apart from fields such as the
    run's name or the checkpoint interval. While the run is unfinished, `accumulate` and
    `deterministic` may differ too.
    """
    try:
        if workdir.is_from_earlier_release():  # Nothing shows which code it was made with.
            return False
        if workdir.method() is not None:
            return False
        found = resuming.compare(stored_config(workdir.folder), workdir.config)
        results = workdir.folder / "results.json"
        finished = results.exists() and read_json(results)["complete"]
    except (SleepjaxError, KeyError):
        return False
    if found.refused or any(map(resuming.PLACES.fullmatch, found.free)):
        return False
    return not (finished and any(map(resuming.ADJUSTABLE.fullmatch, found.free)))


def _check_config(folder: epath.Path, config: Plain) -> resuming.Comparison:
    """Compares a config with the one stored in a folder, and raises an error if they conflict.

    A folder that `record_fold` made conflicts with every config, since it has no model to train.
    """
    if RunFolder(folder).method() is not None:
        raise SleepjaxError(
            f"{folder} contains predictions from record_fold, so there is no training to resume.\n"
            "Choose a new --workdir to train a model, or call record_fold to add a missing fold."
        )
    found = resuming.compare(stored_config(folder), config)
    if found.refused:
        raise SleepjaxError(
            f"{folder} contains a run with another config: "
            f"{listing(resuming.in_words(found.refused), 4)}.\n"
            "Choose a new --workdir, or resume that run with --workdir alone."
        )
    return found
