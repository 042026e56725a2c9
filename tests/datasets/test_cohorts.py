"""Each cohort builds and trains from a small folder in its true layout."""

import csv
import datetime
import shutil
import struct
import zlib

import numpy as np
import pytest

from sleepjax import cross_validate
from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.cohorts import isruc, physionet
from tests.support import files, runs, server, slpdb

CODES = [0, 0, 1, 2, 4, 5, 5, 9, 2, 0]
STAGES = [0, 0, 1, 2, 3, 4, 4, -1, 2, 0]


@pytest.fixture
def train(tmp_path):
    def run(name, source, **fields):
        more = {"data.name": name, "data.source": str(source), "cv.val_fraction": 0}
        results = cross_validate(
            runs.quick("tiny", more | {f"data.{k}": v for k, v in fields.items()}),
            tmp_path / "run",
        )
        assert results["complete"] and not results["simulated"]
        return results

    return run


def strength(dataset):
    """Which of `files.noise`'s signals was taken, from 1; filters make it a little weaker."""
    return round(float(dataset.read(np.arange(3)).std()) / 9.5)


def test_sleep_edf_downloads_with_retries_once_and_trains(build, train, sleep_edf):
    flaky = "/sleep-cassette/SC4002E0-PSG.edf"
    with server.serving(sleep_edf, {flaky: 2}) as served:
        assert build("sleep_edf_20", mirror=served.url).info.counts == {
            "W": 240,
            "N1": 0,
            "N2": 0,
            "N3": 12,
            "REM": 24,
        }
        results = train("sleep_edf_20", "", mirror=served.url)
        assert served.requests.pop(flaky) == 3
        assert list(served.requests.values()) == [1] * 8
        assert build("sleep_edf_197", mirror=served.url).subjects == [
            "SC400",
            "SC401",
            "SC420",
            "ST701",
        ]
    assert sorted((f["test"], f["metrics"]["stage"]["epochs"]) for f in results["folds"]) == [
        (["SC400"], 138),
        (["SC401"], 138),
    ]


def test_a_failed_download_leaves_nothing_and_a_second_try_works(build, sleep_edf, tmp_path):
    file = sleep_edf / "sleep-cassette/SC4011E0-PSG.edf"
    content = file.read_bytes()
    file.write_bytes(content[:-1] + b"!")
    with server.serving(sleep_edf) as served:
        with pytest.raises(SleepjaxError, match="checksum"):
            build("sleep_edf_20", mirror=served.url)
        assert not list((tmp_path / "cache").glob(f"downloads/**/{file.name}*"))
        file.write_bytes(content)
        assert build("sleep_edf_20", mirror=served.url).info.recordings == 4
    with pytest.raises(SleepjaxError, match="Check the network"):
        build("sleep_edf_78", mirror=served.url)


def test_shhs_takes_c4_a1_although_the_second_eeg_comes_first(build, train, tmp_path):
    root = tmp_path / "shhs/polysomnography"
    for number, kind in ((200001, "nsrr"), (200002, "profusion")):
        files.write_edf(
            root / f"edfs/shhs1/shhs1-{number}.edf",
            files.noise(["EEG(sec)", "ECG", "EEG"], 10, 125),
        )
        (folder := root / f"annotations-events-{kind}/shhs1").mkdir(parents=True)
        xml = (
            files.nsrr_xml(CODES, [("Central apnea", 95, 20)])
            if kind == "nsrr"
            else files.profusion_xml(CODES)
        )
        (folder / f"shhs1-{number}-{kind}.xml").write_text(xml)
    dataset = build("shhs", root)
    assert (strength(dataset), strength(build("shhs", root, prefer="Fpz-Cz,C3-A2"))) == (3, 1)
    assert dataset.labels["stage"].tolist() == STAGES * 2
    assert dataset.labels["apnea"].tolist() == [0, 0, 0, 3, 0, 0, 0, -1, 0, 0] + [-1] * 10
    (tmp_path / "ids.txt").write_text("200002\n")
    assert build("shhs", root, ids=str(tmp_path / "ids.txt")).subjects == ["shhs1-200002"]
    assert train("shhs", root)["pooled"]["stage"]["epochs"] == 18


def test_mesa_counts_unsure_as_hypopnea_and_leaves_out_damaged_scoring(build, train, tmp_path):
    root = tmp_path / "mesa/polysomnography"
    (root / "annotations-events-nsrr").mkdir(parents=True)
    for number in ("0001", "0002", "1738"):
        signals = files.noise(["EEG1", "EEG2", "EEG3", "Pleth"], 10, 256) + files.noise(
            ["Therm", "Flow", "Thor", "Abdo"], 10, 32
        )
        files.write_edf(root / f"edfs/mesa-sleep-{number}.edf", signals)
        events = [("Unsure", 62, 12), ("SpO2 desaturation", 120, 20)]
        (root / f"annotations-events-nsrr/mesa-sleep-{number}-nsrr.xml").write_text(
            files.nsrr_xml(CODES, events)
        )
    dataset = build("mesa", root, channels="ppg,airflow,chest,abdomen,eeg")
    assert [given.derivation for given in dataset.info.inputs] == [
        "Pleth",
        "Flow",
        "Thor",
        "Abdo",
        "C4-M1",
    ]
    assert dataset.info.apnea_counts == {
        "none": 16,
        "hypopnea": 2,
        "obstructive": 0,
        "central": 0,
    }
    assert len(train("mesa", root)["subjects"]) == 2


@pytest.mark.parametrize("cohort", ["shhs", "mesa", "mros", "cfs", "ccshs", "chat", "sof"])
def test_a_cohort_behind_an_agreement_says_how_to_get_it(build, cohort):
    with pytest.raises(SleepjaxError, match=f"sleepdata.org/datasets/{cohort}"):
        build(cohort)


def test_hmc_downloads_version_1_1_with_checksums_and_reads_a_real_scoring(
    real, build, tmp_path, monkeypatch
):
    project = tmp_path / "site/hmc-sleep-staging/1.1"
    # All channels really have 256 Hz. Lower rates keep the file small.
    others = ["EEG F4-M1", "EEG O2-M1", "EEG C3-M2", "EMG chin", "EOG E1-M2", "EOG E2-M2", "ECG"]
    signals = files.noise(others, 855, 8) + files.noise(["EEG C4-M1"], 855, 100)
    recording = files.write_edf(project / "recordings/SN001.edf", signals)
    shutil.copy(real / "formats/hmc_scoring.edf", project / "recordings/SN001_sleepscoring.edf")
    (project / "recordings/SN001_sleepscoring.txt").write_text("The same stages, as text.")
    server.write_checksums(project)
    content = recording.read_bytes()
    recording.write_bytes(content[:-1] + b"!")
    with server.serving(tmp_path / "site") as served:
        monkeypatch.setattr(physionet, "OPEN_BUCKET", served.url)
        monkeypatch.setattr(physionet, "PHYSIONET_HOST", served.url)
        with pytest.raises(SleepjaxError, match="checksum"):
            build("hmc")
        recording.write_bytes(content)
        dataset = build("hmc", channels="eeg,eog,ecg")
    assert [path.rpartition("/")[2] for path in sorted(served.requests)] == [
        "SHA256SUMS.txt",
        "SN001.edf",
        "SN001_sleepscoring.edf",
    ]
    assert dataset.info.counts == {"W": 151, "N1": 109, "N2": 430, "N3": 23, "REM": 141}
    assert [given.derivation for given in dataset.info.inputs] == ["C4-M1", "E1-M2", "ECG"]
    assert build("hmc", project).subjects == ["SN001"]


def write_isruc(root, number, labels):
    files.write_edf(root / f"{number}/{number}.rec", files.noise(labels, 5, 200))
    (root / f"{number}/{number}_1.txt").write_text("0\r\n1\r\n2\r\n3\r\n5\r\n\r\n")
    (root / f"{number}/{number}_2.txt").write_text("0\n0\n2\n2\n5\n")


def test_isruc_in_every_channel_layout(real, build, train, tmp_path):
    rows = list(csv.reader((real / "isruc/channel_labels.csv").read_text().splitlines()))[1:]
    layouts = sorted({row[2] for row in rows})
    for number, layout in enumerate(layouts, 1):
        write_isruc(tmp_path / "isruc", number, layout.split(", "))
    dataset = build("isruc", tmp_path / "isruc", channels="eeg,eog")
    assert len(layouts) >= 9
    assert [[i.derivation for i in r.inputs] for r in dataset.recordings] == [
        ["C4-M1", "E1-M2"]
    ] * len(layouts)
    assert dataset.labels["stage"][:5].tolist() == [0, 1, 2, 3, 4]
    confusion = train("isruc", tmp_path / "isruc", scorer=2)["pooled"]["stage"]["confusion"]
    assert (np.sum(confusion, axis=1) / len(layouts)).tolist() == [2, 0, 2, 0, 1]


def stored_rar(members):
    def block(kind, flags, body):
        header = struct.pack("<BHH", kind, flags, 7 + len(body)) + body
        return struct.pack("<H", zlib.crc32(header) & 0xFFFF) + header

    archive = b"Rar!\x1a\x07\x00" + block(0x73, 0, bytes(6))
    for name, content in members.items():
        fields = (
            len(content),
            len(content),
            3,
            zlib.crc32(content),
            0x50210000,
            20,
            0x30,
            len(name),
            0o100644,
        )
        archive += block(0x74, 0x8000, struct.pack("<IIBIIBBHI", *fields) + name.encode()) + content
    return archive + block(0x7B, 0, b"")


@pytest.mark.skipif(
    not (shutil.which("bsdtar") or shutil.which("unrar")), reason="Needs bsdtar or unrar."
)
def test_isruc_downloads_and_unpacks(build, tmp_path, monkeypatch):
    monkeypatch.setattr(isruc, "SUBJECTS", [1])
    write_isruc(site := tmp_path / "site", 1, ["C4-A1"])
    (site / "1.rar").write_bytes(
        stored_rar({f"1/{file.name}": file.read_bytes() for file in (site / "1").iterdir()})
    )
    with server.serving(site) as served:
        assert [len(build("isruc", mirror=served.url)) for _ in range(2)] == [5, 5]
    assert served.requests == {"/1.rar": 1}


def test_slpdb_downloads_ignores_header_checksums_and_joins_a_mans_two_records(
    real, build, train, tmp_path
):
    slpdb.rebuild(real / "slpdb/original", tmp_path / "site", ["slp02a", "slp02b", "slp67x"])
    server.write_checksums(tmp_path / "site")
    with server.serving(tmp_path / "site") as served:
        results = train("slpdb", "", channels="ecg", mirror=served.url)
    assert {name: s["stage"]["epochs"] for name, s in results["subjects"].items()} == {
        "slp02": 352 + 269,
        "slp67": 154,
    }


def test_ucddb_places_events_by_the_clock(build, train, tmp_path):
    for name in ("ucddb002", "ucddb003"):
        files.write_edf(
            tmp_path / f"site/{name}.rec",
            files.noise(["C3A2", "C4A1"], 7, 128),
            datetime.time(23, 58),
        )
        (tmp_path / f"site/{name}_lifecard.edf").write_text("not aligned")
        (tmp_path / f"site/{name}_stage.txt").write_text("0\n1\n2\n3\n4\n5\n8\n")
        rows = [
            "   Respiratory Event List",
            " Time  Type",
            "23:58:35  PB EVENT  PB  20",
            "00:00:05  APNEA-M      12   90",
            "\x1a",
        ]
        (tmp_path / f"site/{name}_respevt.txt").write_text("\r\n".join(rows))
    server.write_checksums(tmp_path / "site")
    with server.serving(tmp_path / "site") as served:
        dataset = build("ucddb", mirror=served.url)
    assert strength(dataset) == 2
    assert dataset.labels["stage"][:7].tolist() == [0, 4, 1, 2, 3, 3, -1]
    assert dataset.labels["apnea"][:7].tolist() == [0, 0, 0, 0, 2, 0, -1]
    assert train("ucddb", tmp_path / "site")["pooled"]["stage"]["epochs"] == 12


def test_npz_is_taken_as_it_is_and_never_unpickled(build, tmp_path):
    x = np.random.default_rng(0).standard_normal((5, 3000, 1), np.float32)
    np.savez(tmp_path / "ann.npz", x=x, y=np.arange(5))
    dataset = build("npz", tmp_path, {"filter": "butterworth", "scaling": "minmax"})
    np.testing.assert_array_equal(dataset.read(np.arange(5)), x)
    np.savez(tmp_path / "bob.npz", x=x, y=np.array([{}] * 5))
    with pytest.raises(SleepjaxError, match=r"bob\.npz"):
        build("npz", tmp_path)


def test_npy_is_a_fixed_split_without_subjects(tmp_path):
    rng = np.random.default_rng(0)
    for part, count in (("train", 30), ("test", 12)):
        np.save(tmp_path / f"{part}_data.npy", rng.normal(size=(count, 2000, 4)))
        np.save(tmp_path / f"{part}_label.npy", np.eye(5)[np.arange(count) % 5])
        np.save(tmp_path / f"{part}_apnea_label.npy", np.arange(count) % 2)
    results = cross_validate(
        runs.quick("vit", {"data.name": "npy", "data.source": str(tmp_path)}), tmp_path / "run"
    )
    assert [results["pooled"][head]["epochs"] for head in ("stage", "apnea")] == [12, 12]
    assert results["classes"]["apnea"] == ["none", "event"]
    assert any("no subject identity" in note for note in results["notes"])
