"""Each command imports only what it needs, so that `inspect` never waits for JAX."""

import json
from argparse import Namespace

from sleepjax.cli import printing
from sleepjax.core.errors import SleepjaxError, listing


def train(arguments: Namespace) -> None:
    from sleepjax.core.config import load_config

    config = load_config(arguments.config, arguments.overrides)
    from sleepjax.training import devices, hosts

    arguments.hosts = hosts.connect(
        arguments.coordinator, arguments.num_processes, arguments.process_id, arguments.timeout
    )
    from sleepjax.experiment.crossvalidation import cross_validate

    results = cross_validate(config, arguments.workdir, arguments.folds)
    if devices.is_first_host():
        print(printing.results(results))


def prepare(arguments: Namespace) -> None:
    from sleepjax.core.config import load_config
    from sleepjax.datasets.prepare import prepare
    from sleepjax.signal.preprocess import Recipe

    config = load_config(arguments.config, arguments.overrides)
    about = prepare(config.data, Recipe.of(config.signal.to_dict())).about
    print(json.dumps(about) if arguments.json else printing.dataset(about))


def inspect(arguments: Namespace) -> None:
    from sleepjax.experiment.inspection import inspect_file

    found = inspect_file(arguments.file, arguments.stage_column, arguments.stage_codes)
    print(json.dumps(found) if arguments.json else printing.inspection(found))


def score(arguments: Namespace) -> None:
    from sleepjax.experiment.scoring import score_recordings
    from sleepjax.io.scoring import read_hypnogram

    options = {"stage_column": arguments.stage_column, "stage_codes": arguments.stage_codes}
    reference = read_hypnogram(arguments.hypnogram, **options) if arguments.hypnogram else None
    scored, failed = score_recordings(
        arguments.recordings,
        arguments.model,
        arguments.out,
        channels=arguments.channels,
        unit=arguments.unit,
        reference=reference,
        overwrite=arguments.overwrite,
    )
    print(f"Scored {len(scored)} of {len(scored) + len(failed)} recordings into {arguments.out}")
    if failed:
        raise SleepjaxError(f"Not scored, for the reasons above: {listing(failed)}.")


def explain(arguments: Namespace) -> None:
    from sleepjax.experiment.explaining import explain_epoch

    names = ("channels", "unit", "head", "target", "overwrite")
    options = {name: getattr(arguments, name) for name in names}
    found = explain_epoch(
        arguments.recording, arguments.model, arguments.epoch, arguments.out, **options
    )
    print(printing.explanation(found))


def evaluate(arguments: Namespace) -> None:
    from sleepjax.experiment.transfer import evaluate_model

    given = {"name": arguments.data, "source": arguments.source, "unit": arguments.unit}
    given["channels"] = arguments.channels
    fields = {f"data.{key}": value for key, value in given.items() if value} | arguments.overrides
    found = evaluate_model(arguments.model, fields, arguments.out, arguments.overwrite)
    print(printing.results(found))


def compare(arguments: Namespace) -> None:
    from sleepjax.experiment.comparison import compare_runs

    print(printing.comparison(compare_runs(arguments.workdirs, arguments.out, arguments.overwrite)))


def simulate(arguments: Namespace) -> None:
    from sleepjax.experiment.simulating import write_nights

    stems = write_nights(arguments.out, arguments.nights, arguments.hours, arguments.overwrite)
    print(f"SIMULATED nights in {arguments.out}: {listing(stems)}")


COMMANDS = {
    command.__name__: command
    for command in (train, prepare, inspect, score, explain, evaluate, compare, simulate)
}
