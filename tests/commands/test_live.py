"""Scoring a night as it arrives."""

import csv
import os
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax.core.recording import Channel, Recording
from sleepjax.core.settings import Preprocessing
from sleepjax.io.growing import GrowingEdf
from sleepjax.signal.channels import find_channels
from sleepjax.signal.live import EpochCutter, LiveEpochs
from sleepjax.signal.preprocess import preprocess
from tests.support import files, runs


@pytest.fixture(scope="module")
def stager():
    return sleepjax.Stager("nightjar")


@pytest.fixture(scope="module")
def eeg(lab):
    return sleepjax.read_recording(lab / "p0.edf").channels[0].load()


def streamed(stager, samples, piece=10**9, rate_hz=100):
    live = stager.stream(rate_hz, "uV", ["EEG"])
    return [e for i in range(0, len(samples), piece) for e in live.push(samples[i : i + piece])]


def chances(epochs):
    return np.array([epoch.probabilities["stage"] for epoch in epochs])


def test_neither_the_pieces_nor_later_samples_change_an_epoch(stager, eeg):
    whole = chances(streamed(stager, eeg, 100_000))
    np.testing.assert_array_equal(chances(streamed(stager, eeg, 37)), whole)
    np.testing.assert_array_equal(chances(streamed(stager, eeg[:12_000], 1)), whole[:4])
    changed = chances(streamed(stager, np.append(eeg[:120_000], 9 * eeg[:30_000])))
    np.testing.assert_array_equal(changed[:40], whole[:40])
    assert np.abs(changed[40] - whole[40]).max() > 1e-3


@pytest.mark.parametrize(("value", "flag"), [(np.nan, "missing"), (0, "flat")])
def test_a_dropout_is_a_gap_that_it_recovers_from(stager, eeg, value, flag):
    spoilt = eeg.copy()
    spoilt[:3000] = spoilt[60_000:90_500] = value
    clean, found = streamed(stager, eeg), streamed(stager, spoilt)
    assert {(e.stage, e.name, e.flag) for e in [found[0], *found[20:30]]} == {(-1, "?", flag)}
    assert [epoch.onset_s for epoch in found] == list(range(0, 2520, 30))
    assert np.isfinite(chances(found[30:])).all()
    assert np.mean([a.stage == b.stage for a, b in zip(clean[50:], found[50:], strict=True)]) > 0.9


def test_the_stage_does_not_depend_on_a_first_model_that_predicts_only_apnea(stager, eeg, tmp_path):
    fields = {"train.objective.stage": 0.0, "data.channels": "airflow"}
    config = runs.quick("vit", fields)
    sleepjax.save_model(tmp_path / "apnea", config, sleepjax.build_model(config)[1])
    rows = np.stack([eeg[:12_000], np.sin(np.arange(12_000) / 60)])
    rows[0, 3000:6000] = rows[1, 6000:9000] = np.nan
    both = sleepjax.Stager([tmp_path / "apnea", "nightjar"])
    stages = [epoch.stage for epoch in both.stream(100, "uV", ["EEG", "Airflow"]).push(rows)]
    assert stages == [epoch.stage for epoch in streamed(stager, rows[0])]
    assert stages[1] == -1 and stages[2] != -1
    channels = Channel("EEG", 100, "uV", rows[0].copy), Channel("Airflow", 100, "uV", rows[1].copy)
    night = both.score(Recording("r", channels, ((0, 120),)))
    np.testing.assert_array_equal(night.confidence, night.probabilities["stage"].max(-1))


def test_epochs_keep_to_the_clock_at_an_odd_rate():
    cutter = EpochCutter(100.01)
    cutter.add(np.arange(300_030))
    assert [epoch[0] for epoch in cutter.whole] == [round(3000.3 * i) for i in range(100)]


def test_samples_of_another_shape_are_refused(stager):
    with pytest.raises(sleepjax.SleepjaxError, match=r"shaped \(2, samples\)"):
        stager.stream(100, "uV", ["C3-M2", "EOG"]).push(np.zeros((50, 2)))
    with pytest.raises(sleepjax.SleepjaxError, match='no channel for "eeg"'):
        stager.stream(100, "uV", ["ECG"])


@pytest.mark.parametrize(
    ("channels", "fields"),
    [
        (["eeg", "eog"], {"filter": "fir", "scaling": "zscore", "epsilon_uv": 1.0}),
        (["eeg"], {"filter": "butterworth", "scaling": "spectrum"}),
        (["eeg"], {"filter": "causal", "scaling": "zscore"}),
        (
            ["eeg"],
            {"rate_hz": 60, "filter": "gentle", "band_hz": (0.2, 30), "scaling": "quartiles"},
        ),
        (["ecg"], {"upright_ecg": True, "beat_intervals": True, "scaling": "robust"}),
    ],
)
def test_at_the_nights_end_the_window_is_what_the_whole_file_gives(lab, channels, fields):
    night, settings = sleepjax.read_recording(lab / "p0.edf"), Preprocessing(**fields)
    picks = find_channels(night, channels)
    live, by_epoch = (
        LiveEpochs(picks, settings, "", 5),
        {p.channel: p.channel.load() for p in picks},
    )
    for number in range(84):
        live.add({channel: x.reshape(84, -1)[number] for channel, x in by_epoch.items()})
    ours, offline = live.signals()[:4], preprocess(night, picks, settings).signals[-5:-1]
    assert np.all(np.std(ours - offline, axis=(0, 1)) < 0.2 * np.std(offline, axis=(0, 1)))


@pytest.mark.parametrize("scaling", ["robust", "zscore"])
def test_an_inverted_ecg_is_turned_upright(lab, scaling):
    (pick,) = find_channels(sleepjax.read_recording(lab / "p0.edf"), ["ecg"])
    windows = []
    for sign in (1, -1):
        live = LiveEpochs([pick], Preprocessing(upright_ecg=True, scaling=scaling), "", 5)
        for epoch in pick.channel.load().reshape(84, -1)[:8]:
            live.add({pick.channel: sign * epoch})
        windows.append(live.signals())
    np.testing.assert_allclose(*windows, atol=1e-4)
    assert windows[1].max() > -windows[1].min()


def test_once_the_buffer_is_full_the_scale_follows_the_newest_epochs(lab, monkeypatch):
    monkeypatch.setattr("sleepjax.signal.live.SCALE_EPOCHS", 10)
    (pick,) = find_channels(sleepjax.read_recording(lab / "p0.edf"), ["eeg"])
    live, rng = LiveEpochs([pick], Preprocessing(scaling="robust"), "", 2), np.random.default_rng(0)
    for size_uv in [10] * 24 + [100] * 8:
        live.add({pick.channel: rng.normal(0, size_uv, 3000).astype(np.float32)})
    assert np.subtract(*np.percentile(live.signals(), [75, 25])) == pytest.approx(1, abs=0.1)


def test_memory_does_not_grow_with_the_night(lab):
    picks = find_channels(sleepjax.read_recording(lab / "p0.edf"), ["eeg"])
    live, sizes = LiveEpochs(picks, Preprocessing(scaling="quartiles"), "", 5), []
    tracemalloc.start()
    for epoch in np.tile(picks[0].channel.load().reshape(84, -1), (4, 1)):
        live.add({picks[0].channel: epoch.copy()})
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[135] < 200 * 1000  # An epoch has 12,000 bytes.


def test_evaluate_live_gives_the_streams_probabilities(stager, eeg, lab, cli, tmp_path):
    for file in lab.glob("p0.*"):
        (tmp_path / file.name).symlink_to(file)
    words = ("--model=nightjar", "--data=folder", "--source", tmp_path, "--out", tmp_path / "out")
    code, out, _ = cli("evaluate", "--live", *words)
    assert code == 0 and "LIVE" in out
    with np.load(tmp_path / "out/predictions.npz") as table:
        np.testing.assert_allclose(
            table["stage_probabilities"], chances(streamed(stager, eeg)), atol=1e-6
        )


@pytest.mark.slow
def test_the_default_streams_two_real_nights(real, downloaded):
    stager, pairs = sleepjax.Stager(), []
    for file in (real / "ucddb/nights").glob("*.edf"):
        night, truth = (
            sleepjax.read_recording(file),
            sleepjax.read_hypnogram(file.with_suffix(".tsv")),
        )
        epochs = stager.stream(128, "a.u.", ["EEG"]).push(night.samples(night.channels[0]))
        pairs.append(
            np.stack([truth.stages, [epoch.stage for epoch in epochs]])[:, truth.stages >= 0]
        )
    assert cohen_kappa_score(*np.hstack(pairs)) >= 0.78


def open_ended(content):
    return content[:236] + b"-1      " + content[244:]


def test_a_growing_file_gives_its_samples_with_their_gaps(real, tmp_path):
    source, file = real / "ucddb/nights/ucddb022.edf", tmp_path / "growing.edf"
    content, pieces = open_ended(source.read_bytes()), []
    file.write_bytes(content[:20_000])
    growing = GrowingEdf(file)
    for end in range(20_000, len(content) + 77_777, 77_777):
        file.write_bytes(content[:end])
        pieces += [
            x for each in growing.new_samples(growing.header.channels) for x in each.values()
        ]
    whole = sleepjax.read_recording(source)
    np.testing.assert_array_equal(np.concatenate(pieces), whole.samples(whole.channels[0]))
    assert not growing.has_ended
    file.write_bytes(source.read_bytes())
    assert not list(growing.new_samples(growing.header.channels)) and growing.has_ended


@pytest.mark.slow
def test_follow_keeps_up_and_loses_nothing_when_it_is_killed(stager, eeg, tmp_path):
    whole = files.write_edf(tmp_path / "whole.edf", [("EEG", eeg[:120_000], 100, "uV")])
    content, file = open_ended(whole.read_bytes()), tmp_path / "tonight.edf"
    table, written = tmp_path / "out/tonight.stages.csv", 0
    words = ["score", file, "--follow", "--model=nightjar", "--out", table.parent]

    def write_until(epochs, more_bytes=0):
        nonlocal written
        with file.open("ab") as growing:
            written += growing.write(content[written : 512 + 6000 * epochs + more_bytes])

    def wait_for_rows(count):
        runs.wait_for(lambda: table.exists() and table.read_text().count("\n") == count + 1, 120)

    write_until(0)
    with subprocess.Popen([sys.executable, "-m", "sleepjax.main", *words]) as first:
        try:
            for epochs in (1, 2, 15):
                write_until(epochs, 333)
                wait_for_rows(epochs)
        finally:
            first.kill()
    os.truncate(table, table.stat().st_size - 30)
    write_until(30)
    with subprocess.Popen([sys.executable, "-m", "sleepjax.main", *words]) as second:
        try:
            wait_for_rows(30)
            write_until(40)
            second.send_signal(signal.SIGINT)
            assert second.wait(120) == 0
        finally:
            second.kill()
    rows = list(csv.DictReader(table.read_text().splitlines()))
    ours = [[float(row[f"p_{name}"]) for name in ("W", "N1", "N2", "N3", "REM")] for row in rows]
    samples = sleepjax.read_recording(whole).channels[0].load()
    np.testing.assert_allclose(ours, chances(streamed(stager, samples)), atol=1e-5)
    assert "Scored LIVE" in (table.parent / "tonight.report.html").read_text()
