"""Starting a run from a saved model."""

from typing import Any

from flax import traverse_util

from sleepjax.core.errors import SleepjaxError, listing, say, warn
from sleepjax.inference.saved_model import Card, SavedModel, load_models
from sleepjax.training.step import Tree


def load_start(path: str) -> SavedModel:
    models = load_models(path)
    if len(models) > 1:
        raise SleepjaxError(
            f"init_from={path} holds {len(models)} models. Name one fold's model/ folder."
        )
    return models[0]


def check_fit(path: str, saved: SavedModel, card: Card, shapes: Tree) -> Tree:
    """The variables to start from. A context that the saved model lacks starts fresh."""

    def kinds(inputs: list[dict[str, Any]]) -> list[str]:
        return [given["role"] or given["derivation"] for given in inputs]

    def refuse(difference: str) -> SleepjaxError:
        return SleepjaxError(
            f"init_from={path} does not fit this run: {difference}.\n"
            "Use the config and the channels that the model was trained with."
        )

    old, variables = saved.card, saved.variables
    if old.model["name"] != card.model["name"]:
        raise refuse(f"it is a {old.model['name']} model, and this run trains {card.model['name']}")
    if kinds(old.inputs) != kinds(card.inputs):
        raise refuse(
            f"its channels are {kinds(old.inputs)}, and this run's are {kinds(card.inputs)}"
        )
    if old.signal["rate_hz"] != card.signal["rate_hz"]:
        raise refuse(f"its signal.rate_hz is {old.signal['rate_hz']}, not {card.signal['rate_hz']}")
    if old.model["context"] == "none" != card.model["context"]:
        say(f"{path} has no context, so only its encoder is taken over.")
        variables, shapes = (
            {
                kind: {k: v for k, v in tree[kind].items() if k.startswith("encoder_")}
                for kind in shapes
            }
            for tree in (variables, shapes)
        )
    theirs, ours = (
        {name: leaf.shape for name, leaf in traverse_util.flatten_dict(tree, sep=".").items()}
        for tree in (variables, shapes)
    )
    if unlike := sorted(name for name in theirs | ours if theirs.get(name) != ours.get(name)):
        fields = [
            f"model.{key} is {value} there and {card.model.get(key)} here"
            for key, value in old.model.items()
            if card.model.get(key) != value
        ]
        name = unlike[0]
        first = f"{name} has the shape {theirs.get(name)} there and {ours.get(name)} here"
        raise refuse(listing([*fields[:4], first]))
    if changed := [key for key, value in old.signal.items() if card.signal[key] != value]:
        warn(f"{path} was trained with other preprocessing: signal.{listing(changed)} differs.")
    return variables
