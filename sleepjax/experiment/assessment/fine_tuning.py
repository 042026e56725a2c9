"""Fine-tunes one saved model on a lab's nights, as an ordinary cross-validation run."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from etils import epath

from sleepjax.config.fields import note_origin, override_all
from sleepjax.core.defaults import base_config, laptop_schedule
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import DataSettings
from sleepjax.experiment.train import cross_validate
from sleepjax.inference.card import SavedModel
from sleepjax.inference.saved_model import read_model

_EPOCHS_A_STEP, _LEARNING_RATE = 160, 1e-4
_PASSES, _FEWEST_STEPS = 4, 15  # A pass has at least this many steps.
_FEWEST_TO_VALIDATE = 6  # With fewer subjects, none is held out for validation.


class TunedFold(NamedTuple):
    """The model that one fold of fine-tuning produced.

    Attributes:
        model: The fine-tuned model.
        tested: The test subjects of the fold.
        leaked: The test subjects whose signals the model was nevertheless trained on.
    """

    model: SavedModel
    tested: list[str]
    leaked: list[str]


@dataclasses.dataclass(frozen=True)
class FineTuning:
    """The settings for fine-tuning saved models on one folder of scored nights.

    Attributes:
        data: The settings for reading the nights.
        subjects: The number of subjects, which decides whether any are held out for validation.
        epochs: The number of labelled epochs, which sets the number of steps in a pass.
        fields: The user's config fields, which override the defaults for fine-tuning.
        imports: The modules that register the user's own parts.
    """

    data: DataSettings
    subjects: int
    epochs: int
    fields: Mapping[str, Any]
    imports: Sequence[str]

    def train(
        self, original: SavedModel, path: str, channels: str, folds: int, workdir: epath.Path
    ) -> list[TunedFold]:
        """Fine-tunes a saved model with cross-validation, and returns the model of each fold.

        Args:
            original: The model to start from.
            path: The folder or the name from which that model was loaded.
            channels: The channels to train on, separated by commas.
            folds: The number of folds. With 1, no subject is held out for testing.
            workdir: The folder of the run. An interrupted run in it is resumed.
        """
        card = original.card
        config = base_config(card.model.name, **card.model.sizes)
        config.model.update(card.model.fields())
        config.name, config.init_from = "adapt", path
        config.signal.update(dataclasses.asdict(card.signal))
        shared = dataclasses.asdict(self.data) | {"channels": channels}
        config.data.update({key: value for key, value in shared.items() if key != "cohorts"})
        validates = self.subjects >= _FEWEST_TO_VALIDATE
        config.cv.update(folds=folds, val_fraction=0.2 if validates else 0.0)
        # Only the heads that the model already has are trained.
        config.train.objective.update({head: float(head in card.classes) for head in HEADS})
        config.train.objective.transition *= 0.3
        steps = max(_FEWEST_STEPS, math.ceil(self.epochs / _EPOCHS_A_STEP))
        laptop_schedule(config.train, _PASSES, steps, _EPOCHS_A_STEP, _LEARNING_RATE)
        config.train.update(clip_norm=1.0, keep="loss")
        # The check for fields without an effect must apply only to the user's fields below.
        note_origin(config, given=config.to_dict())
        applies = (key for key in self.fields if not key.startswith("data.") and key != "cv.folds")
        override_all(config, {key: self.fields[key] for key in applies})
        if folds == 1:  # The folds have checked the user's fields. Some have no effect on this fit.
            note_origin(config, given=config.to_dict())
        results = cross_validate(config, workdir, imports=self.imports)
        trained = (read_model(workdir / f"fold_{f['fold']:02d}/model") for f in results["folds"])
        return [
            TunedFold(_with_traits_of(original, model), fold["test"], fold["seen_before"])
            for model, fold in zip(trained, results["folds"], strict=True)
        ]


def _with_traits_of(original: SavedModel, tuned: SavedModel) -> SavedModel:
    """Returns the model `tuned`, with metadata restored from the model before fine-tuning.

    If `original` accepts any channels, so does the result. Fine-tuning skips an output head, such
    as arousals, if the new data has no labels for it. The result keeps the classes and the softmax
    temperature of such a head, and lists the head in `unchecked_heads`.
    """
    old, new = original.card, tuned.card
    untrained = [head for head in old.classes if head not in new.classes]
    temperatures = {head: old.temperatures[head] for head in untrained if head in old.temperatures}
    card = dataclasses.replace(
        new,
        inputs=old.inputs and new.inputs,  # It may read more channels than it was tuned on.
        classes=old.classes | new.classes,
        temperatures=temperatures | new.temperatures,
        adapted_from=original.title or old.adapted_from,
        unchecked_heads=tuple(untrained),
        corrects_for_mix=old.corrects_for_mix and new.stage_classes == old.stage_classes,
    )
    return SavedModel(card, tuned.variables)


def with_temperature(model: SavedModel, factor: float) -> SavedModel:
    """Returns a copy of a model whose temperature for sleep stages is multiplied by `factor`."""
    temperatures = model.card.temperatures
    stage = temperatures.get("stage", 1.0) * factor
    card = dataclasses.replace(
        model.card,
        temperatures=temperatures | {"stage": stage},
        adapted_from=model.title or model.card.adapted_from,
    )
    return SavedModel(card, model.variables)
