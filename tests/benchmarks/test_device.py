"""What `benchmarks.device` measures."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental import rnn

from benchmarks.cases import Case
from benchmarks.device import correctness, layers, main_job
from sleepjax.config.fields import settings_of
from sleepjax.layers import recurrent
from sleepjax.layers.attention import mean_attention
from sleepjax.models import network_of
from tests.support import runs


def device_benchmark(*flags):
    command = [sys.executable, "-m", "benchmarks.device", *map(str, flags)]
    return subprocess.run(command, cwd=runs.ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_the_quick_benchmark_runs_every_part(real_nights, tmp_path):
    file = tmp_path / "device.json"
    done = device_benchmark("--quick", f"--json={file}", f"--nights={real_nights.absolute()}")
    assert done.returncode == 0, done.stdout + done.stderr
    (run,) = json.loads(file.read_text())["runs"]
    results = run["results"]
    others = {name for name, result in results.items() if result["status"] != "ok"}
    ways = ("command_buffers_looped", "command_buffers_unrolled", "cudnn")
    on_gpu = run["machine"]["platform"] == "gpu"
    assert others == (set() if on_gpu else {f"choices/lstm/{way}" for way in ways})
    assert {f"correctness/{name}" for name in (*runs.MODELS, "resume")} < set(results)
    assert results["correctness/resume"]["resumed_from_step"] == 7
    assert results["correctness/tasa"]["gradients_error"] > 0, "Two programs were compared."
    main = results["main/kaleep"]
    assert main["data"].endswith("ucddb/nights") and 0 < main["compile_s"] < main["command_s"]
    assert "A6000" not in done.stdout, "The paper's time is for the published size alone."
    for name in ("speed/tasa/torch", "choices/bfloat16/tasa", "choices/vmap/tasa"):
        assert results[name]["time_over"]["speed/tasa/ours"]["train"] > 0


def test_a_mistyped_name_is_an_error_that_suggests_the_right_one():
    done = device_benchmark("--only=main,choices/lsmt")
    assert done.returncode == 2 and 'Did you mean "choices/lstm"' in done.stderr


def test_a_wrong_gradient_in_the_gpu_form_of_a_layer_is_found(monkeypatch):
    def wrong_if_unrolled(unroll, saved, dhidden):
        dprojected, drecurrent = recurrent._lstm_backward(unroll, saved, dhidden)
        return dprojected, drecurrent * (0.8 if unroll > 1 else 1)

    monkeypatch.setattr(recurrent._fast_lstm, "bwd", wrong_if_unrolled)
    monkeypatch.setenv("SLEEPJAX_TUNE_FOR", "gpu")
    found = correctness.against_cpu("tinysleepnet:small")
    assert found["status"] == "failed" and "recurrent is off by 0.2" in found["note"]
    assert found["outputs_error"] < 1e-4


def test_the_largest_error_ignores_rounding_around_zero_but_never_a_nan():
    expected = {"bias": np.array([1e-9]), "kernel": np.array([3.0, 4.0]), "last": np.ones(1)}
    found = expected | {"bias": np.array([-1e-9]), "kernel": np.array([3.0, 4.5])}
    assert correctness.largest_error(found, expected) == (pytest.approx(0.1), "kernel")
    error, name = correctness.largest_error(found | {"last": np.array([np.nan])}, expected)
    assert np.isnan(error) and name == "last"


def test_a_fold_of_sleep_edf_20_is_extrapolated_as_worked_out_by_hand():
    # Of 42,308 epochs, a fold tests 4,231, validates on 4,227 and trains on 33,851.
    fold = main_job.sleep_edf_fold(train_per_s=3385.1, predict_per_s=4227, compile_s=59)
    assert fold["passes"] == [11, 100]
    assert fold["minutes"] == pytest.approx([1 + 11 * 11 / 60, 1 + 100 * 11 / 60], rel=1e-3)


@pytest.mark.parametrize("name", runs.MODELS)
def test_a_case_has_the_sequence_of_its_network(name):
    case = Case(name, {}, 1)
    assert case.signals().shape[1] == network_of(settings_of(case.config())).sequence


def test_dense_attention_equals_attention_in_blocks():
    q, k, v = np.random.default_rng(0).standard_normal((3, 2, 11, 4), np.float32)
    found = layers.dense_mean_attention(q, k, v)
    np.testing.assert_allclose(found, mean_attention(q, k, v, 4), atol=1e-6)


def test_cudnn_gets_arguments_that_its_reference_implementation_accepts(monkeypatch):
    def reference(x, hidden, cell, weights, lengths, inputs, units, count, dropout, both):
        unpacked = rnn.unpack_lstm_weights(weights, inputs, units, count, both)
        return rnn.lstm_ref(
            x, hidden, cell, *unpacked, lengths, inputs, units, count, dropout, both
        )

    monkeypatch.setattr(layers, "_sizes", lambda: (5, 3, 2))
    if jax.default_backend() != "gpu":
        monkeypatch.setattr(layers, "_require_gpu", lambda: None)
        monkeypatch.setattr(rnn, "lstm", reference)
    weights, x = layers.cudnn_lstm(batch=4).tasks["train"]()
    # Each direction has four gates of two units, with three inputs, two states and two biases.
    assert weights.shape == (2 * 4 * 2 * (3 + 2 + 2),) and x.shape == (4, 5, 3) and x.all()


def test_only_loops_outside_command_buffers_are_counted(tmp_path):
    assert layers.loops_on_host(tmp_path) is None
    program = "001: kCommandBuffer\n    002: kWhile [source]\n003: kWhile [sink]\n"
    (tmp_path / "module_0007.jit_f.thunk_sequence_after_thunk_passes.txt").write_text(program)
    assert layers.loops_on_host(tmp_path) == 1
