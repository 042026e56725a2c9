"""Registers and calls a user's own metrics. A metric that fails is undefined, and stops nothing."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sleepjax.core.errors import SleepjaxError
from sleepjax.core.heads import HEADS
from sleepjax.core.labels import APNEA_BINARY, APNEA_SUBTYPES, STAGE_SETS, UNSCORED
from sleepjax.core.settings import Phase
from sleepjax.evaluation import metrics
from sleepjax.evaluation.metrics import METRICS
from sleepjax.evaluation.roc import AUCS

# A metric is stored beside these keys of `results.json`, and these columns of the tables.
_KEYS = {
    *metrics.scores(np.eye(2)),
    *AUCS,
    *("auc_by_class", "average_precision", "base_rate", "intervals", "reliability", "subjects"),
    *("name", "run", "point", "status", "head", "seeds", "parameters", "simulated", "leaky"),
    *("data", "shared_epochs", "training_s"),
    *(
        f"f1_{name}"
        for names in (*STAGE_SETS.values(), APNEA_BINARY, APNEA_SUBTYPES)
        for name in names
    ),
    *(f"f1_{name}" for head in HEADS.values() for name in head.outputs),
}
_DERIVED_COLUMN = re.compile(
    rf".*_(sd|interval)|({'|'.join(metrics.HEADLINE)})(_difference)?_(difference|low|high|p|p_holm)"
)


def register_metric(name: str, function: Callable[..., Any]) -> None:
    """Registers a metric of sleep staging, for which a higher value is better.

    From then on, `results.json`, the report and the tables of `sweep` and `compare` show it beside
    κ. It can also choose the checkpoint, if `train.keep` or `train.plateau_on` names it. Where the
    function returns NaN or raises an exception, as it may for a subject with a single stage, the
    metric is undefined.

    Args:
        name: The name to use in a config and in the results, such as "mcc".
        function: A function of `(labels, probabilities)` that returns one number. Both are NumPy
            arrays of the scored epochs: the class numbers as [epochs], and the probabilities as
            [epochs, classes]. The function's keyword-only parameters become the config fields
            `metric_options.NAME`, in a phase whose `keep` or `plateau_on` names the metric.

    Returns:
        None.

    Example:
        >>> from sklearn.metrics import matthews_corrcoef
        >>> sleepjax.register_metric("mcc", lambda y, p: matthews_corrcoef(y, p.argmax(1)))
    """
    if isinstance(name, str) and (name in _KEYS or _DERIVED_COLUMN.fullmatch(name)):
        raise SleepjaxError(
            f'The results already use "{name}" for another value. Choose another name for the '
            f'metric, such as "{name}_own".'
        )
    METRICS.add(name, function)


def custom_names() -> list[str]:
    """Returns the names of the metrics that the user has registered in this process."""
    return list(filter(METRICS.is_custom, METRICS))


def monitored_options(phase: Phase) -> dict[str, dict[str, Any]]:
    """Returns the options of each user's metric that a phase names in `keep` or `plateau_on`.

    An option that has its default value is left out.
    """
    names = filter(METRICS.is_custom, (phase.keep, phase.plateau_on))
    found = {}
    for name in names:
        bound = getattr(METRICS.bind(name, phase), "keywords", {})
        defaults = METRICS.defaults(name)
        found[name] = {k: v for k, v in bound.items() if k not in defaults or v != defaults[k]}
    return found


class Measured(NamedTuple):
    """The value of a metric, or None if it is undefined, and what went wrong, if anything did."""

    value: float | None
    fault: str = ""


def call_metric(
    name: str, options: Mapping[str, Any], labels: np.ndarray, probabilities: np.ndarray
) -> Measured:
    """Calls a registered metric with copies of the epochs that have a label."""
    known = labels != UNSCORED
    arrays = labels[known].astype(int), probabilities[known].astype(float)
    try:
        returned = METRICS.function(name)(*arrays, **options)
        value = np.asarray(math.nan if returned is None else returned)
    except Exception as error:  # The user's code must not cost a finished training.
        cause = str(error).partition("\n")[0][:200].rstrip(".")
        return Measured(None, f"it raised {type(error).__name__} ({cause})")
    if value.size != 1:
        return Measured(None, "it returned several values instead of one number")
    if not isinstance(number := value.item(), int | float):
        return Measured(None, f"it returned a {type(returned).__name__} instead of a number")
    return Measured(float(number) if math.isfinite(number) else None)


def check_monitored(phase: Phase, prefix: str, classes: int) -> None:
    """Raises an error if a user's metric that chooses a phase's checkpoint fails on random data.

    Args:
        phase: The settings of the phase.
        prefix: The name of the phase in the config, such as "train".
        classes: The number of sleep stages that the phase predicts, or 0 if it predicts none.
    """
    for name, options in monitored_options(phase).items():
        field = f"{prefix}.{'keep' if phase.keep == name else 'plateau_on'}"
        if not classes:
            raise SleepjaxError(
                f'{field} is "{name}", a metric of sleep stages, but this phase does not train the '
                f"stage head. Set {field} to loss."
            )
        probabilities = np.random.default_rng(0).dirichlet(np.ones(classes), 200)
        if fault := call_metric(name, options, np.arange(200) % classes, probabilities).fault:
            raise SleepjaxError(
                f'{field} is "{name}", which fails on random predictions: {fault}.\nA metric takes '
                "labels [epochs] and probabilities [epochs, classes], and returns one number."
            )
