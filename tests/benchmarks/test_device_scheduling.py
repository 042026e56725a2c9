"""The workers and the record of `benchmarks.device`."""

import json
import re
import time
from pathlib import Path

import psutil
import pytest

from benchmarks.device.measurement import Measurement
from benchmarks.device.plan import PARTS, plan, select
from benchmarks.device.record import Record
from benchmarks.device.scheduling import Limits, measure
from sleepjax import SleepjaxError
from tests.support import runs


def fake(function, **arguments):
    name = arguments.get("name", function)
    return Measurement(name, f"tests.support.measurements:{function}", arguments)


def results_of(measurements, jobs=2, each_s=60, total_s=60):
    limits = Limits(jobs, timing_s=0.1, each_s=each_s, end_s=time.monotonic() + total_s)
    return {each.name: result for each, result in measure(measurements, limits, {})}


def test_a_worker_that_crashes_or_lacks_something_costs_only_its_own_result():
    found = results_of([fake("crash"), fake("lack"), fake("absent"), fake("answer")])
    statuses = {name: result["status"] for name, result in found.items()}
    assert statuses == {"crash": "failed", "lack": "skipped", "absent": "failed", "answer": "ok"}
    assert found["answer"]["answer"] == 42 and "quantum" in found["lack"]["note"]
    assert "AttributeError" in found["absent"]["log"][-1]


@pytest.mark.parametrize(
    ("limit", "expected"),
    [("each_s", {"hang": "unfinished", "answer": "ok"}), ("total_s", {"hang": "unfinished"})],
)
@pytest.mark.slow
def test_a_worker_that_hangs_is_ended_with_its_children(tmp_path, limit, expected):
    hanging = fake("hang", pid_file=str(tmp_path / "pid"))
    found = results_of([hanging, fake("answer")], jobs=1, **{limit: 6})
    assert {name: result["status"] for name, result in found.items()} == expected
    child = int((tmp_path / "pid").read_text())

    def has_ended():
        try:
            return psutil.Process(child).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    runs.wait_for(has_ended, 10)


def test_no_worker_is_timed_while_another_prepares_or_is_timed(tmp_path):
    log = str(tmp_path / "log")
    quick, slow = (
        fake("note_calls", log=log, name=name, preparing_s=seconds)
        for name, seconds in (("a", 0), ("b", 1.5))
    )
    assert results_of([quick, slow])["b"]["train_ms"] >= 10
    assert re.fullmatch("[ab]{4}(a+b+|b+a+)", calls := Path(log).read_text())
    assert sorted(calls[:4]) == list("aabb"), "Each warms up twice before either is timed."


def test_a_worker_that_runs_out_of_memory_beside_others_is_repeated_alone(tmp_path):
    crowded = fake("run_out_of_memory_once", mark=str(tmp_path / "mark"))
    found = results_of([crowded, fake("answer")])
    assert list(found) == ["answer", crowded.name] and found[crowded.name]["status"] == "ok"


def test_the_file_has_each_result_at_once_and_keeps_earlier_runs(tmp_path):
    file = tmp_path / "device.json"
    measurements = [Measurement("ours", "", {}), Measurement("other", "", {}, ("ours",))]
    first = Record(file, {"started": "first"}, measurements)
    first.add("other", {"status": "ok", "train_ms": 60, "infer_ms": 1, "epochs": 4})
    results = json.loads(file.read_text())["runs"][0]["results"]
    assert results["other"]["train_ms"] == 60 and results["ours"]["status"] == "unfinished"
    first.add("ours", {"status": "ok", "train_ms": 20, "epochs": 2})

    Record(file, {"started": "second"}, measurements)
    earlier, later = json.loads(file.read_text())["runs"]
    assert earlier["results"]["other"]["time_over"] == {"ours": {"train": 1.5}}
    assert later["results"]["other"]["status"] == "unfinished"


@pytest.mark.parametrize("content", ['{"runs": []}', "[1]", "my notes"])
def test_a_file_that_the_benchmark_did_not_write_is_left_alone(tmp_path, content):
    (file := tmp_path / "mine.json").write_text(content)
    with pytest.raises(SleepjaxError, match=r"mine\.json"):
        Record(file, {}, [])
    assert file.read_text() == content


@pytest.mark.parametrize("quick", [False, True])
def test_a_selection_includes_what_it_is_compared_with(quick):
    everything = plan(quick, "", "gpu")

    def names(*only):
        return [each.name for each in select(everything, only)]

    assert len({each.name for each in everything}) == len(everything)
    for each in everything:
        assert set(each.references) <= set(names(each.name))
    assert names("choices/vmap/seqsleepnet") == [
        "speed/seqsleepnet/ours",
        "choices/vmap/seqsleepnet",
    ]
    assert "choices/lstm/unroll_25" in set(names("choices/lstm")) - set(names(*PARTS))
    assert "choices/lstm/unroll_10" in names("choices/lstm/unroll_1")
    assert "speed/kaleep_tanh/ours" not in names("speed/kaleep")
