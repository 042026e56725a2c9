"""Each command calls public functions. They load on first use, so `inspect` never waits for JAX."""

import json
from argparse import Namespace
from typing import Any

import sleepjax
from sleepjax.cli import printing
from sleepjax.cli.arguments import TABLE_OPTIONS
from sleepjax.core.errors import SleepjaxError, listing, warn
from sleepjax.core.files import as_path


def train(arguments: Namespace) -> None:
    if arguments.target is None:
        # Nothing may compute before the hosts are joined, and a user's config file might.
        arguments.hosts = sleepjax.join_hosts(
            arguments.coordinator, arguments.num_processes, arguments.process_id, arguments.timeout
        )
        sleepjax.tune_process()
    spec = arguments.config or as_path(arguments.workdir)
    run = (sleepjax.load_config(spec, arguments.overrides), arguments.workdir, arguments.folds)
    if arguments.check:
        options = _options(arguments, "target", "chips", "out", "overwrite")
        found = sleepjax.estimate_run(*run, **options)
        if arguments.json:
            print(json.dumps(found))
    elif arguments.prepare_only:
        sleepjax.prepare_run(*run)
    else:
        from sleepjax.runtime.hosts import is_first_host

        results = sleepjax.cross_validate(*run, jobs=arguments.jobs, imports=arguments.modules)
        if is_first_host():
            print(printing.results(results))


def sweep(arguments: Namespace) -> None:
    sleepjax.tune_process()
    config = sleepjax.load_config(arguments.config, arguments.overrides)
    options = _options(arguments, "seeds", "one_at_a_time", "folds", "part", "prepare_only", "jobs")
    found = sleepjax.sweep(
        config, arguments.vary, arguments.workdir, imports=arguments.modules, **options
    )
    print(printing.sweep(found))


def prepare(arguments: Namespace) -> None:
    summary = sleepjax.load_dataset(
        sleepjax.load_config(arguments.config, arguments.overrides)
    ).summary
    print(json.dumps(summary) if arguments.json else printing.dataset(summary))


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def inspect(arguments: Namespace) -> None:
    options = _options(arguments, *TABLE_OPTIONS, "hypnogram", "out", "overwrite")
    found = sleepjax.inspect_file(arguments.file, **options)
    print(json.dumps(found) if arguments.json else printing.inspection(found))


def score(arguments: Namespace) -> None:
    reference, table = None, _options(arguments, *TABLE_OPTIONS)
    if arguments.hypnogram:
        reference = sleepjax.read_hypnogram(arguments.hypnogram, **table)
    elif any(table.values()):
        warn(
            "--stage-column, --stage-codes and --epoch-seconds have no effect without --hypnogram."
        )
    sleepjax.tune_process()
    options = _options(arguments, "channels", "unit", "lights_off", "lights_on", "overwrite")
    scored, failed = sleepjax.score_recordings(
        arguments.recordings, arguments.model, arguments.out, reference=reference, **options
    )
    print(f"Scored {len(scored)} of {len(scored) + len(failed)} recordings into {arguments.out}")
    if failed:
        raise SleepjaxError(f"Not scored, for the reasons above: {listing(failed)}.")


def explain(arguments: Namespace) -> None:
    sleepjax.tune_process()
    options = _options(arguments, "channels", "unit", "head", "target", "overwrite")
    found = sleepjax.explain_epoch(
        arguments.recording, arguments.model, arguments.epoch, arguments.out, **options
    )
    print(printing.explanation(found))


def evaluate(arguments: Namespace) -> None:
    sleepjax.tune_process()
    given = {"name": arguments.data, **_options(arguments, "source", "unit", "channels")}
    fields = {f"data.{key}": value for key, value in given.items() if value} | arguments.overrides
    found = sleepjax.evaluate_model(
        arguments.model, fields, arguments.out, overwrite=arguments.overwrite
    )
    print(printing.results(found))


def compare(arguments: Namespace) -> None:
    found = sleepjax.compare_runs(arguments.workdirs, arguments.out, overwrite=arguments.overwrite)
    print(printing.comparison(found))


def simulate(arguments: Namespace) -> None:
    stems = sleepjax.simulate_nights(
        arguments.out, arguments.nights, arguments.hours, overwrite=arguments.overwrite
    )
    print(f"SIMULATED nights in {arguments.out}: {listing(stems)}")


COMMANDS = {
    command.__name__: command
    for command in (train, sweep, prepare, inspect, score, explain, evaluate, compare, simulate)
}
