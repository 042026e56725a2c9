"""One function for each command, which calls the public Python function and prints its result.

The public functions are imported on first use, so that `inspect` and `stats` never load JAX.
"""

import json
import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import sleepjax
from sleepjax.cli import printing
from sleepjax.cli.arguments import TABLE_OPTIONS
from sleepjax.core.errors import SleepjaxError, listing, plural, warn
from sleepjax.core.files import as_path
from sleepjax.core.logs import logger


def train(arguments: Namespace) -> None:
    """Runs `sleepjax train`, which cross-validates a config, or only checks or prepares the run."""
    if arguments.target is None:
        # The hosts must be joined before JAX computes anything, which a config file might do.
        arguments.hosts = sleepjax.join_hosts(
            arguments.coordinator, arguments.num_processes, arguments.process_id, arguments.timeout
        )
        sleepjax.tune_process()
    spec = arguments.config or as_path(arguments.workdir)
    run = (sleepjax.load_config(spec, arguments.overrides), arguments.workdir, arguments.folds)
    if arguments.check:
        options = _options(arguments, "target", "chips", "out", "overwrite")
        estimate = sleepjax.estimate_run(*run, **options)
        if arguments.json:
            print(json.dumps(estimate))
    elif arguments.prepare_only:
        sleepjax.prepare_run(*run)
    else:
        from sleepjax.runtime.hosts import is_first_host

        results = sleepjax.cross_validate(*run, jobs=arguments.jobs, imports=arguments.modules)
        if is_first_host():
            print(printing.results(results))


def sweep(arguments: Namespace) -> None:
    sleepjax.tune_process()
    configs = [sleepjax.load_config(spec, arguments.overrides) for spec in arguments.config]
    options = _options(arguments, "seeds", "one_at_a_time", "folds", "part", "prepare_only")
    options |= _options(arguments, "jobs", "baseline") | {"imports": arguments.modules}
    table = sleepjax.sweep(configs, arguments.vary, arguments.workdir, **options)
    print(printing.scores_table(table["rows"], "point", table["notes"], table["custom_metrics"]))


def prepare(arguments: Namespace) -> None:
    config = sleepjax.load_config(arguments.config, arguments.overrides)
    summary = sleepjax.load_dataset(config).summary
    print(json.dumps(summary) if arguments.json else printing.dataset(summary))


def _options(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Returns the command-line arguments with the given names, to pass on as keyword arguments."""
    return {name: getattr(arguments, name) for name in names}


def inspect(arguments: Namespace) -> None:
    options = _options(arguments, *TABLE_OPTIONS, "hypnogram", "out", "overwrite")
    description = sleepjax.inspect_file(arguments.file, **options)
    print(json.dumps(description) if arguments.json else printing.inspection(description))
    if description["errors"]:
        raise SleepjaxError("\n".join(description["errors"]))


def score(arguments: Namespace) -> None:
    reference, table = None, _options(arguments, *TABLE_OPTIONS)
    if arguments.hypnogram:
        reference = sleepjax.read_hypnogram(arguments.hypnogram, **table)
    elif any(table.values()):
        warn(
            "--stage-column, --stage-codes and --epoch-seconds have no effect without --hypnogram."
        )
    sleepjax.tune_process()
    options = _study_options(arguments, "channels", "unit", "review_percent", "jobs", "follow")
    given = arguments.recordings, arguments.model, arguments.out
    scored, failed = sleepjax.score_recordings(*given, reference=reference, **options)
    _print_outcome("Scored", "recording", scored, failed, arguments.out)


def _print_outcome(verb: str, noun: str, done: list[Path], failed: list[Path], out: str) -> None:
    """Prints a line such as "Scored 2 of 3 recordings", and raises an error if any file failed."""
    print(f"{verb} {len(done)} of {plural(len(done) + len(failed), noun)}. The output is in {out}")
    if failed:
        count = plural(len(failed), noun)
        raise SleepjaxError(f"{count} failed, for the reasons above: {listing(failed)}.")


def explain(arguments: Namespace) -> None:
    sleepjax.tune_process()
    options = _options(arguments, "channels", "unit", "head", "target", "overwrite")
    summary = sleepjax.explain_epoch(
        arguments.recording, arguments.model, arguments.epoch, arguments.out, **options
    )
    print(printing.explanation(summary))


def evaluate(arguments: Namespace) -> None:
    sleepjax.tune_process()
    fields = {"data.name": arguments.data} | _data_fields(arguments, "source")
    options = _options(arguments, "live", "overwrite")
    results = sleepjax.evaluate_model(arguments.model, fields, arguments.out, **options)
    print(printing.results(results))


def _data_fields(arguments: Namespace, *more: str) -> dict[str, Any]:
    """Returns the config fields that the command line sets, such as `data.unit` for `--unit`.

    `more` names further options that set the `data` field of the same name.
    """
    given = _options(arguments, "unit", "channels", "classes", *more)
    return {f"data.{key}": value for key, value in given.items() if value} | arguments.overrides


def _study_options(arguments: Namespace, *more: str) -> dict[str, Any]:
    """Returns the keyword arguments that `score` and `stats` share, and those named in `more`."""
    names = ("classes", "lights_off", "lights_on", "export", "overwrite", *more)
    return _options(arguments, *names) | {"reports": not arguments.no_reports}


def stats(arguments: Namespace) -> None:
    options = _study_options(arguments, *TABLE_OPTIONS)
    done, failed = sleepjax.summarise_hypnograms(arguments.hypnograms, arguments.out, **options)
    _print_outcome("Summarised", "hypnogram", done, failed, arguments.out)


def agreement(arguments: Namespace) -> None:
    options = _options(arguments, *TABLE_OPTIONS, "table", "classes", "overlap", "overwrite")
    sides = arguments.reference, arguments.test
    summary = sleepjax.measure_agreement(*sides, arguments.out, **options)
    print(printing.agreement(summary))
    logger.info(f"The results are in {arguments.out}. Open agreement.html there for the report.")


def adapt(arguments: Namespace) -> None:
    sleepjax.tune_process()
    given = arguments.folder, arguments.model, arguments.out, _data_fields(arguments)
    options = {"imports": arguments.modules, "overwrite": arguments.overwrite}
    try:
        summary = sleepjax.adapt_model(*given, **options)
    except SleepjaxError as error:
        # An interrupted run may not be resumable. `adapt` has no --workdir: its runs are in --out.
        advice = "Choose a new --out, or use the same options and nights as before."
        raise SleepjaxError(re.sub(r"\w+ a new --workdir.*", advice, str(error))) from error
    print(printing.adaptation(summary))
    logger.info(
        f"To use the model, give --model={arguments.out}. Open adapt.html there for details."
    )


def export(arguments: Namespace) -> None:
    options = _options(arguments, "format", "channels", "overwrite")
    result = sleepjax.export_model(arguments.model, arguments.out, **options)
    print(f"Exported {result['file']} to {arguments.out}.")
    print(f"In a test, its output differed from the model's by up to {result['difference']:.1g}.")


def convert(arguments: Namespace) -> None:
    config = sleepjax.load_config(arguments.config, arguments.overrides)
    options = _options(arguments, "key", "overwrite")
    result = sleepjax.convert(arguments.checkpoint, config, arguments.out, **options)
    print(f"Converted {result['system']}, with {result['parameters']:,} parameters.")
    print(*result["notes"], sep="\n")
    print(f"To use the model, give --model={shlex.quote(arguments.out)}")


def compare(arguments: Namespace) -> None:
    options = _options(arguments, "baseline", "overwrite")
    comparison = sleepjax.compare_runs(arguments.workdirs, arguments.out, **options)
    notes, metrics = comparison["notes"], comparison["custom_metrics"]
    print(printing.scores_table(comparison["table"], "run", notes, metrics))


def simulate(arguments: Namespace) -> None:
    options = _options(arguments, "nights", "hours", "overwrite")
    stems = sleepjax.simulate_nights(arguments.out, **options)
    print(f"Wrote {plural(len(stems), 'SIMULATED night')} to {arguments.out}: {listing(stems)}")
