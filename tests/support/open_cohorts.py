"""Small made-up copies of published cohorts, with the true layout, names and formats."""

import zlib

import numpy as np
import wfdb

from tests.support import files, server

# Subjects 00 to 03 are in Sleep-EDF-20, 20 only in the 78, and the last two only in the 197.
SLEEP_EDF = {
    "SC4001E0": "SC4001EC",
    "SC4002E0": "SC4002EC",
    "SC4011E0": "SC4011EH",
    "SC4021E0": "SC4021EH",
    "SC4031E0": "SC4031EC",
    "SC4201E0": "SC4201EC",
    "ST7011J0": "ST7011JP",
    "ST7012J0": "ST7012JP",
}
SLPDB = ("slp01a", "slp01b", "slp03", "slp04", "slp67x")
STAGES = "WW112223344RR22W"
NSRR_CODES = [0, 0, 1, 2, 4, 5, 5, 9, 2, 0]


def write_sleep_edf(folder):
    for seed, (night, hypnogram) in enumerate(SLEEP_EDF.items()):
        stages = STAGES + "2" * seed  # So that the folds differ in their scores.
        study = folder / ("sleep-cassette" if night.startswith("SC") else "sleep-telemetry")
        signals = files.noise(["EEG Fpz-Cz", "EEG Pz-Oz", "EOG horizontal"], len(stages), seed=seed)
        files.write_edf(study / f"{night}-PSG.edf", signals)
        spans = [(30 * i, 30, f"Sleep stage {stage}") for i, stage in enumerate(stages)]
        files.write_annotations(study / f"{hypnogram}-Hypnogram.edf", spans)
    server.write_checksums(folder)
    return folder


def write_slpdb(folder):
    folder.mkdir(parents=True)
    epoch = 30 * 250
    for seed, name in enumerate(SLPDB):
        millivolts = np.random.default_rng(seed).normal(0, 0.05, (len(STAGES) * epoch, 2))
        millivolts[:: 220 + seed, 0] += 1  # The heartbeats.
        channels = {"units": ["mV", "mV"], "sig_name": ["ECG", "EEG (C4-A1)"], "fmt": ["212"] * 2}
        wfdb.wrsamp(name, 250, p_signal=millivolts, write_dir=str(folder), **channels)
        onsets = np.maximum(epoch * np.arange(len(STAGES)), 1)  # The first note is at sample 1.
        notes = {"symbol": ['"'] * len(STAGES), "aux_note": list(STAGES)}
        wfdb.wrann(name, "st", onsets, write_dir=str(folder), **notes)
    server.write_checksums(folder)
    return folder


def write_nsrr(root, stem, visit="", labels=("C4", "A1"), events=(), rate_hz=128):
    """Writes a night of ten epochs as the NSRR lays it out, and returns its signals by label."""
    signals = files.noise(labels, 10, rate_hz, seed=zlib.crc32(stem.encode()))
    files.write_edf(root / "polysomnography/edfs" / visit / f"{stem}.edf", signals)
    folder = root / "polysomnography/annotations-events-nsrr" / visit
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{stem}-nsrr.xml").write_text(files.nsrr_xml(NSRR_CODES, events))
    return {label: samples for label, samples, _, _ in signals}
