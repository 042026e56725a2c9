"""Scores real nights with the pretrained models, whole and in pieces that stand in for naps.

    python -m benchmarks.pretrained shipped NIGHTS OTHER_PEOPLE
    python -m benchmarks.pretrained live NIGHTS
    python -m benchmarks.pretrained recipes NIGHTS OTHER_PEOPLE

`shipped` tests the models as they ship, and `live` does so through a stream. `recipes` trains
Nightjar on one night and tests it on the other, both ways and over three seeds. It does so with and
without half of the other people, whose recordings have only wake and N3.
"""

import collections
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sleepjax
from sleepjax.core import progress
from sleepjax.core.labels import EPOCH_S, STAGES, Stage
from sleepjax.evaluation.metrics import confusion_matrix, rates
from sleepjax.models import PRETRAINED

SEEDS = (0, 1, 2)
# With people who have only wake and N3, the other stages need more steps and more weight.
_WITH_OTHERS = {"train.passes": 10, "train.class_weights": "mild"}


class Pieces(NamedTuple):
    """Pieces of so many epochs, one every `step` epochs, that have at least this share of N3."""

    epochs: int
    step: int
    least_n3: float = 0


HALF_HOURS = Pieces(60, 60)
CUTS = {
    "whole": None,
    "hours": Pieces(120, 40),
    "hours with much N3": Pieces(120, 10, least_n3=0.25),
    "half hours": HALF_HOURS,
}


def in_words(confusions: list[np.ndarray]) -> str:
    """Returns the mean and SD of κ, and the recall of each stage."""
    kappas = [rates(confusion)["kappa"] for confusion in confusions]
    total = np.sum(confusions, axis=0)
    recalls = total.diagonal() / np.maximum(total.sum(axis=1), 1)
    by_stage = " ".join(
        f"{name} {recall:.2f}" for name, recall in zip(STAGES, recalls, strict=True)
    )
    called_rem = total[:, Stage.REM].sum() / len(confusions)
    kappa = f"{np.mean(kappas):.3f}"
    if len(kappas) > 1:
        kappa += f" ± {np.std(kappas):.3f}"
    return f"κ {kappa}; recall {by_stage}; {called_rem:.0f} called REM"


def confusion_on(
    stager: sleepjax.Stager, folder: str | Path, pieces: Pieces | None = None, live: bool = False
) -> np.ndarray:
    """Returns the pooled confusion matrix of a folder's recordings, or of their pieces."""
    total = np.zeros((len(STAGES), len(STAGES)), int)
    for file in sorted(Path(folder).glob("*.edf")):
        recording = sleepjax.read_recording(file)
        channel = recording.channels[0]
        samples = recording.samples(channel).reshape(-1, round(EPOCH_S * channel.rate_hz))
        truth = sleepjax.read_hypnogram(file.with_suffix(".tsv")).first(len(samples))
        cut = pieces or Pieces(len(truth), len(truth))
        for first in range(0, len(truth) - cut.epochs + cut.step, cut.step):
            some = slice(first, first + cut.epochs)
            if np.mean(truth[some] == Stage.N3) >= cut.least_n3:
                stages = _stages(stager, samples[some].ravel(), channel.rate_hz, live)
                total += confusion_matrix(truth[some], stages, len(STAGES))
    return total


def _stages(stager: sleepjax.Stager, eeg: np.ndarray, rate_hz: float, live: bool) -> np.ndarray:
    if live:
        return np.array([epoch.stage for epoch in stager.stream(rate_hz, "a.u.").push(eeg)])
    return stager.score(eeg, rate_hz=rate_hz, unit="a.u.").stages


def _report(tests: dict[str, tuple[str, Pieces | None]], live: bool) -> None:
    for models in (*([name] for name in PRETRAINED), PRETRAINED[1:], PRETRAINED):
        stager = sleepjax.Stager(models)
        for name, (folder, pieces) in tests.items():
            confusion = confusion_on(stager, folder, pieces, live)
            print(f"{' and '.join(models)}, {name}: {in_words([confusion])}", flush=True)


def shipped(nights: str, others: str) -> None:
    tests = {name: (nights, pieces) for name, pieces in CUTS.items()}
    _report(tests | {"other people": (others, None)}, live=False)


def streamed(nights: str) -> None:
    _report({"whole": (nights, None), "half hours": (nights, HALF_HOURS)}, live=True)


def _link_halves(folder: Path, **sources: str) -> None:
    """Links every other recording into `a` and `b`, which count as one subject each."""
    rows = ["recording,subject"]
    for kind, source in sources.items():
        for number, file in enumerate(sorted(Path(source).absolute().glob("*.edf"))):
            half = "ab"[number % 2]
            (folder / half / kind).mkdir(parents=True, exist_ok=True)
            for part in (file, file.with_suffix(".tsv")):
                (folder / half / kind / part.name).symlink_to(part)
            rows.append(f"{file.name},{half}")
    (folder / "subjects.csv").write_text("\n".join(rows))


def _held_out(source: Path, tested: Path, fields: dict) -> dict[str, np.ndarray]:
    """Trains on each half of `source`, and pools the confusions on the other half of `tested`."""
    data = {"data.name": "folder", "data.source": source, "cv.folds": 2, "cv.val_fraction": 0}
    config = sleepjax.load_config("nightjar:small", data | fields)
    pooled: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros((), int))
    with tempfile.TemporaryDirectory() as workdir:
        for fold in sleepjax.cross_validate(config, workdir)["folds"]:
            ours, half = f"{workdir}/fold_{fold['fold']:02d}", tested / fold["test"][0]
            for name, models in {"alone": [ours], "of three": [ours, *PRETRAINED[1:]]}.items():
                stager = sleepjax.Stager(models)
                found = {cut: confusion_on(stager, half / "nights", CUTS[cut]) for cut in CUTS}
                found["other people"] = confusion_on(stager, half / "others")
                for test, confusion in found.items():
                    pooled[f"{name}, {test}"] = pooled[f"{name}, {test}"] + confusion
    return pooled


def recipes(nights: str, others: str) -> None:
    found = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        _link_halves(alone := Path(folder, "alone"), nights=nights)
        _link_halves(both := Path(folder, "both"), nights=nights, others=others)
        choices = {"One night": (alone, {}), "With other people": (both, _WITH_OTHERS)}
        for seed in progress.bar(SEEDS, "Comparing", "seeds"):
            for recipe, (source, fields) in choices.items():
                for test, confusion in _held_out(source, both, fields | {"seed": seed}).items():
                    found[f"{recipe}, {test}"].append(confusion)
    for name, confusions in found.items():
        print(f"{name}: {in_words(confusions)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sleepjax.tune_process()
    {"shipped": shipped, "live": streamed, "recipes": recipes}[sys.argv[1]](*sys.argv[2:])
