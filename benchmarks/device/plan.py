"""The measurements, in order of importance."""

from collections.abc import Iterator, Sequence

from benchmarks.cases import CASES, COMPILED
from benchmarks.device.measurement import Measurement
from sleepjax import load_config
from sleepjax.config.loading import shipped_configs
from sleepjax.layers.device.tuning import TUNINGS

PARTS = ("correctness", "main", "speed", "choices")
_QUICK_CASE = "tasa"  # PyTorch's side has only the published size, and TASA's is the lightest.
_QUICK_BATCH = 2
_STACKED_FOLDS = {"kaleep": 4, "nightjar": 10, "tasa": 10, "seqsleepnet": 10}


def plan(quick: bool, nights: str, platform: str) -> list[Measurement]:
    """Returns every measurement, also those that are not routine."""
    variant = ":small" if quick else ""
    resume = {"nights": nights, "steps_per_pass": 4 if quick else 50}
    main = {"variant": variant, "nights": nights, "steps_per_pass": 5 if quick else 100}
    return [
        Measurement("correctness/resume", f"{__package__}.correctness:resumes_exactly", resume),
        *(
            Measurement(
                f"correctness/{name}",
                f"{__package__}.correctness:against_cpu",
                {"config": name + variant},
            )
            for name in shipped_configs()
        ),
        Measurement("main/kaleep", f"{__package__}.main_job:train_kaleep", main),
        *_speed(quick, platform),
        *_layer_choices(quick),
        *_step_choices(quick),
    ]


def _speed(quick: bool, platform: str) -> Iterator[Measurement]:
    batch = _QUICK_BATCH if quick else 0
    for name, case in CASES.items():
        routine = name == _QUICK_CASE if quick else bool(case.baselines)
        step = {"name": name, "batch": batch}
        yield Measurement(f"speed/{name}/ours", f"{__package__}.steps:ours", step, (), routine)
        for side in case.baselines:
            references = (f"speed/{name}/ours",)
            if side == "torch" and f"{name}_tanh" in CASES:
                continue  # It is the tanh network, which is timed under that case.
            if name.endswith("_tanh"):
                references += (f"speed/{case.name}/ours",)
            for compiled in (False, True) if (name, side) in COMPILED else (False,):
                yield Measurement(
                    f"speed/{name}/{side}{'_compiled' if compiled else ''}",
                    f"{__package__}.steps:pytorch",
                    step | {"side": side, "compiled": compiled, "platform": platform},
                    references,
                    routine and not (quick and compiled),
                )


def _layer_choices(quick: bool) -> Iterator[Measurement]:
    size = {"batch": _QUICK_BATCH if quick else load_config("kaleep").train.batch_size}
    unroll = TUNINGS["gpu"].unroll
    shipped = f"choices/lstm/unroll_{unroll}"
    yield Measurement(shipped, f"{__package__}.layers:lstm", size | {"unroll": unroll})
    for other in sorted({1, 5, 10, 25} - {unroll}):
        arguments = size | {"unroll": other}
        name = f"choices/lstm/unroll_{other}"
        yield Measurement(
            name, f"{__package__}.layers:lstm", arguments, (shipped,), routine=other == 1
        )
    for way in ("looped", "unrolled"):
        arguments = size | {"unroll": unroll, "way": way}
        name = f"choices/lstm/command_buffers_{way}"
        yield Measurement(
            name, f"{__package__}.layers:lstm_in_command_buffers", arguments, (shipped,)
        )
    yield Measurement("choices/lstm/cudnn", f"{__package__}.layers:cudnn_lstm", size, (shipped,))

    flash = "choices/attention/flash"
    yield Measurement(flash, f"{__package__}.layers:attention", size | {"dense": False})
    yield Measurement(
        "choices/attention/dense",
        f"{__package__}.layers:attention",
        size | {"dense": True},
        (flash,),
    )


def _step_choices(quick: bool) -> Iterator[Measurement]:
    batch = _QUICK_BATCH if quick else 0
    for name in CASES:
        yield Measurement(
            f"choices/bfloat16/{name}",
            f"{__package__}.steps:ours",
            {"name": name, "batch": batch, "precision": "bfloat16"},
            (f"speed/{name}/ours",),
            routine=name in ((_QUICK_CASE,) if quick else ("kaleep", "tasa", "fftcn")),
        )
    for name, folds in _STACKED_FOLDS.items():
        step, alone = {"name": name, "batch": batch}, f"speed/{name}/ours"
        if name not in CASES:
            yield Measurement(alone, f"{__package__}.steps:ours", step, routine=False)
        yield Measurement(
            f"choices/vmap/{name}",
            f"{__package__}.steps:stacked",
            step | {"folds": 2 if quick else folds},
            (alone,),
            routine=name in ((_QUICK_CASE,) if quick else ("kaleep", "nightjar")),
        )


def is_under(name: str, prefix: str) -> bool:
    return f"{name}/".startswith(f"{prefix}/")


def select(measurements: Sequence[Measurement], only: Sequence[str]) -> list[Measurement]:
    """Returns the measurements under these names, and those that they are compared with.

    The name of a whole part selects its routine measurements. A longer name selects all under it.
    """
    chosen = set()
    for each in measurements:
        for prefix in only:
            if is_under(each.name, prefix) and (each.routine or prefix not in PARTS):
                chosen |= {each.name, *each.references}
    return [each for each in measurements if each.name in chosen]
