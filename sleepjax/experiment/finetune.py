"""Checks that a saved model fits a run, so that the run can start from its weights."""

import dataclasses
import re

from sleepjax.config.fields import differences
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.logs import logger
from sleepjax.inference.card import Card, SavedModel
from sleepjax.layers.kan_edges import with_refined_grids
from sleepjax.models.variables import Variables, first_difference, is_encoder, shapes_by_name

# Fine-tuning may change these sizes, since the saved weights still compute the same function.
_HARMLESS = re.compile(r"dropout|momentum|attention_block|grid_intervals")


def _encoder_of(variables: Variables) -> Variables:
    return {
        kind: {name: tree for name, tree in modules.items() if is_encoder(name)}
        for kind, modules in variables.items()
    }


def check_fit(path: str, saved: SavedModel, new: Card, shapes: Variables) -> Variables:
    """Returns a saved model's weights for fine-tuning, or raises an error if they do not fit.

    If only the new model has context layers, which combine neighbouring epochs, just the weights of
    the per-epoch encoder are returned. If a Kolmogorov-Arnold (KAN) layer of the new model has
    another number of spline intervals, the saved splines are refitted to the new intervals.

    Args:
        path: The value of `init_from`, for messages.
        saved: The saved model.
        new: The description of the model that the run trains.
        shapes: The shapes of that model's variables.
    """

    def refuse(difference: str) -> SleepjaxError:
        return SleepjaxError(
            f"init_from={path} does not fit this run: {difference}.\n"
            "Use the config and the channels that the model was trained with."
        )

    old, variables = saved.card, saved.variables
    if old.model.name != new.model.name:
        raise refuse(f"it is a {old.model.name} model, and this run trains {new.model.name}")
    saved_channels, channels = ([given.wanted for given in card.inputs] for card in (old, new))
    if saved_channels and saved_channels != channels:  # A model that lists none accepts any.
        raise refuse(f"its channels are {saved_channels}, and this run's are {channels}")
    if old.signal.rate_hz != new.signal.rate_hz:
        raise refuse(f"its signal.rate_hz is {old.signal.rate_hz}, not {new.signal.rate_hz}")
    if old.model.context == "none" and new.model.context != "none":
        logger.info(f"{path} has no context, so only its encoder is loaded.")
        variables, shapes = _encoder_of(variables), _encoder_of(shapes)
    variables = variables | {"params": with_refined_grids(variables["params"], shapes["params"])}
    fields = {
        key: f"model.{key} is {there} there and {here} here"
        for key, (there, here) in differences(old.model.fields(), new.model.fields()).items()
    }
    if difference := first_difference(shapes_by_name(variables), shapes_by_name(shapes)):
        raise refuse(listing([*list(fields.values())[:4], difference]))
    # A size such as an attention window changes what the weights compute, but none of their shapes.
    sizes = old.model.sizes.keys() & new.model.sizes.keys()
    sizes |= {f"context_options.{key}" for key in old.model.context_options}
    if unseen := [fields[key] for key in fields if key in sizes and not _HARMLESS.search(key)]:
        warn(
            f"{path} was trained with other sizes: {listing(unseen)}. Its weights will compute "
            "something else. Unless you intend that, set the saved values."
        )
    changed = differences(dataclasses.asdict(old.signal), dataclasses.asdict(new.signal))
    if changed:
        warn(f"{path} was trained with other preprocessing: signal.{listing(changed)} differs.")
    return variables
