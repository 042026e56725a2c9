"""Refuses a sweep in which a setting has no effect, or two points would train the same."""

import itertools
from collections.abc import Mapping, Sequence

from sleepjax.config.choices import Choices, refuse_unused
from sleepjax.config.fields import ABSENT
from sleepjax.core.errors import SleepjaxError
from sleepjax.experiment.planning.unused_fields import FieldEffects
from sleepjax.experiment.sweep.grid import Point
from sleepjax.experiment.workdir import Workdir


def check_effects(
    points: Sequence[Point], workdirs: Mapping[str, Workdir], choices: Mapping[str, Choices]
) -> list[str]:
    """Checks all that can be seen without the data. Points that have begun are left as they are.

    A varied field must have an effect in each point that sets it. Any other field that the user has
    set needs one in some point, since an ablation may switch its part off in the others.

    Args:
        points: The points of the sweep.
        workdirs: By the name of a point, the workdir of its first seed.
        choices: By the name of a config, the fields that the user has set in it.

    Returns:
        The fields that must also have an effect on the data of every point.
    """
    effects = {name: FieldEffects(workdir.config) for name, workdir in workdirs.items()}
    new = [point for point in points if not workdirs[point.name].begun]
    for point in new:
        reasons = {field: effects[point.name](field, ABSENT) for field in point.fields}
        unused = {field: reason for field, reason in reasons.items() if reason}
        _refuse(unused, point, workdirs[point.name])
    for first, second in itertools.combinations(points, 2):
        is_new = not (workdirs[first.name].begun and workdirs[second.name].begun)
        if is_new and (reason := effects[first.name].why_same_as(effects[second.name])):
            raise SleepjaxError(
                f"Nothing was trained. {first.name} and {second.name} would give the same "
                f"results, since {reason}.\nVary another field, or change what is named above."
            )
    varied = {field for point in points for field in point.fields}
    if len(new) == len(points):
        _check_shared_fields(points, workdirs, choices, varied)
    if len(choices) > 1 or any(field.startswith("data.") for field in varied):
        return sorted(varied)
    return sorted({*varied, *choices[points[0].config].replaced})


def _check_shared_fields(
    points: Sequence[Point],
    workdirs: Mapping[str, Workdir],
    choices: Mapping[str, Choices],
    varied: set[str],
) -> None:
    settled, unused = set(varied), {}
    for point in points:
        chosen = choices[point.config]
        fields = {field: old for field, old in chosen.replaced.items() if field not in settled}
        unused[point.name] = Choices(fields, chosen.file).unused(
            workdirs[point.name].config, FieldEffects
        )
        settled |= set(fields) - set(unused[point.name])
    for point in points:
        reasons = {field: why for field, why in unused[point.name].items() if field not in settled}
        _refuse(reasons, point, workdirs[point.name])


def _refuse(reasons: Mapping[str, str], point: Point, workdir: Workdir) -> None:
    try:
        refuse_unused(reasons, workdir.config)
    except SleepjaxError as error:
        raise SleepjaxError(f"Nothing was trained. At {point.name}: {error}") from error
