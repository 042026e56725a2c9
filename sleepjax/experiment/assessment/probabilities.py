"""Checks the probabilities that a user passes to `record_fold`, and converts them to NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepjax.core.errors import SleepjaxError, listing, plural
from sleepjax.datasets.dataset import Dataset

_HEADS = ("stage", "apnea")  # The labels that the items of `load_dataset` have.
_SUM_TOLERANCE = 0.03  # Allows for bfloat16, and for five values rounded to two decimals.


def checked_probabilities(
    given: Any, dataset: Dataset, fold: int, test: np.ndarray, kept: np.ndarray
) -> dict[str, np.ndarray]:
    """Returns each head's probabilities as float32 [test epochs, classes], or raises an error.

    Rows that are not scored may contain anything, and are replaced by equal probabilities.

    Args:
        given: An array or nested lists for the dataset's main head, or one for each head by name.
        dataset: The dataset that was predicted.
        fold: The number of the fold.
        test: The indices of the fold's test epochs, one for each row.
        kept: A mask over all epochs, which is false for those that `cv.reject_in_test` removes.
    """
    checked = {}
    for head, values in _by_head(given, dataset).items():
        what = f"The {head} probabilities of fold {fold}"
        labelled, classes = dataset.labelled([head])[test], dataset.info.classes_of(head)
        array, scored = _as_array(_in_order(values, classes), what), labelled & kept[test]
        _check_columns(array, classes, what)
        _check_rows(array, labelled, fold, what)
        _check_values(array, scored, what)
        array = np.where(scored[:, None], array, 1.0)
        checked[head] = (array / array.sum(axis=1, keepdims=True)).astype(np.float32)
    return checked


def _by_head(given: Any, dataset: Dataset) -> dict[str, Any]:
    heads = [head for head in _HEADS if head in dataset.labels]
    if not isinstance(given, Mapping):
        return {heads[0]: given}
    if not given or not set(given) <= set(heads):
        raise SleepjaxError(
            f"The keys of the probabilities are {listing(list(given)) or 'missing'}, but the "
            f'dataset "{dataset.info.name}" has labels for {listing(heads)}. Use only these keys.'
        )
    return {head: given[head] for head in heads if head in given}


def _in_order(values: Any, classes: list[str]) -> Any:
    """Returns a DataFrame whose columns are named after the classes in the order of the classes."""
    columns = {
        str(name).casefold().removeprefix("p_"): name for name in getattr(values, "columns", ())
    }
    wanted = [name.casefold() for name in classes]
    if set(wanted) <= set(columns):
        return values[[columns[name] for name in wanted]]
    if set(wanted) & set(columns):
        raise SleepjaxError(
            f"The columns of the probabilities are {listing(list(columns.values()))}. Name them "
            f"{listing(classes)}."
        )
    return values


def _as_array(values: Any, what: str) -> np.ndarray:
    if hasattr(values, "detach"):  # NumPy cannot read a PyTorch tensor with gradients or bfloat16.
        values = values.tolist()
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise SleepjaxError(
            f"{what} are not an array of numbers: {str(error).splitlines()[0][:200]}\n"
            "Pass one array of the shape [epochs, classes]. If you have batches, concatenate them."
        ) from error


def _check_columns(array: np.ndarray, classes: list[str], what: str) -> None:
    if array.ndim == 2 and array.shape[1] == len(classes):
        return
    if array.ndim == 1 or array.shape[1:] == (1,):
        fix = (
            "If these are class numbers, use predict_proba instead of predict, or pass "
            f"np.eye({len(classes)})[numbers]."
        )
    elif array.ndim != 2:
        fix = "Reshape them to [epochs, classes]."
    elif len(array) == len(classes):
        fix = "Transpose them."
    else:
        fix = (
            "scikit-learn's predict_proba has a column for each label in the training data: none "
            "for an absent class, and an extra one for the -1 of unscored epochs. Train on valid "
            "epochs only, and assign the result to the columns model.classes_ of an array of zeros."
        )
    raise SleepjaxError(
        f"{what} have the shape {array.shape}, but need a row for each epoch and {len(classes)} "
        f"columns, for {listing(classes)}.\n{fix}"
    )


def _check_rows(array: np.ndarray, labelled: np.ndarray, fold: int, what: str) -> None:
    if len(array) == len(labelled):
        return
    if len(array) == labelled.sum():
        fix = "It seems that you passed only the valid epochs."
    else:
        fix = "Use the same config and fold as for the split, and do not drop the last batch."
    raise SleepjaxError(
        f"{what} have {plural(len(array), 'row')}, but need {len(labelled)}: one for each index in "
        f'load_dataset(config).split({fold})["test"], in that order.\n{fix} Epochs that are not '
        "valid need a row too, which may be NaN."
    )


def _check_values(array: np.ndarray, scored: np.ndarray, what: str) -> None:
    """Raises an error unless every row in the mask `scored` is a probability distribution."""
    rows = np.flatnonzero(scored)
    values = array[rows]
    if len(bad := rows[~np.isfinite(values).all(axis=1)]):
        raise SleepjaxError(
            f"{what} are NaN or infinite in {plural(len(bad), 'scored row')}, first in row "
            f"{bad[0]}.\nPredict every valid epoch, and check that training has not diverged. If "
            "these are log-probabilities, apply exp to them."
        )
    is_wrong = (values < 0).any(axis=1) | (np.abs(values.sum(axis=1) - 1) > _SUM_TOLERANCE)
    if len(bad := rows[is_wrong]):
        shown = ", ".join(f"{value:.3g}" for value in array[bad[0]])
        raise SleepjaxError(
            f"{what} must be at least 0 and add up to 1 in each row, but row {bad[0]} is "
            f"[{shown}].\nIf these are logits or log-probabilities, apply a softmax to each row."
        )
