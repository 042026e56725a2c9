import dataclasses
import json
import shutil

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score

import sleepjax
from sleepjax.core.errors import collect_warnings
from sleepjax.datasets.finding.hypnograms import find_hypnograms
from sleepjax.evaluation.bland_altman import bland_altman

NIGHT = ["W", "W", "N1", "N2", "N2", "N3", "R", "R", "N2", "W"]
PUBLISHED = {"TST": "tst_min", "SE": "efficiency_percent", "SOL": "sleep_latency_min"}
PUBLISHED |= {"WASO": "waso_min"} | {s: f"{s.lower()}_min" for s in ("Light", "Deep", "REM")}
PUBLISHED |= {f"{s}Perc": f"{s.lower()}_percent" for s in ("Light", "Deep", "REM")}


def test_the_trackers_published_values_from_folders_and_from_one_table(real, tmp_path):
    data = real / "tracker"
    found = sleepjax.measure_agreement(data / "reference", data / "device", tmp_path / "a")
    device, answers = found["scorings"]["device"], json.loads((data / "answers.json").read_text())
    assert len(device["nights"]) == 14
    for name, night in device["nights"].items():
        theirs = answers["nights"][name]
        ours = {"TIB": night["reference"]["aasm_trt_min"]}
        for side, end in (("reference", "ref"), ("test", "device")):
            ours |= {f"{key}_{end}": night[side][f"aasm_{own}"] for key, own in PUBLISHED.items()}
        assert ours == pytest.approx(theirs["statistics"], abs=0.00501)
        for label, scores in theirs["classes"].items():
            own = night["classes"][{"WAKE": "W", "REM": "REM"}.get(label, label.capitalize())]
            assert {key: 100 * own[key] for key in scores} == pytest.approx(scores, abs=0.00501)
    limits = [device["statistics"]["aasm_tst_min"][key] for key in ("bias", "lower", "upper")]
    assert limits == pytest.approx([6.75, -37.16, 50.66], abs=0.005)
    options = {"table": data / "all.csv", "stage_codes": "0=W,1=Light,2=Deep,3=REM"}
    assert sleepjax.measure_agreement([], [], tmp_path / "b", **options)["scorings"] == {
        "device": device
    }


def test_the_consensus_gives_the_authors_scores_on_dod_h(real, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepjax.report.agreement._bland_altman_plots", lambda *_: None)
    answers = json.loads((real / "dod_h/answers.json").read_text())
    people = [real / "dod_h" / name for name in answers if name.startswith("scorer")]
    models = [real / "dod_h" / name for name in answers if name.endswith("Net")]
    found = sleepjax.measure_agreement(people, models, tmp_path)["scorings"]
    assert len(found) == 8
    for name, own in found.items():
        assert {key: own["mean"][key] for key in answers[name]} == pytest.approx(
            answers[name], abs=1e-4
        )


def write(file, stages, first_minute=None):
    file.parent.mkdir(exist_ok=True)
    rows = stages
    if first_minute is not None:
        clocks = (f"22:{first_minute + i // 2:02d}:{30 * (i % 2):02d}" for i in range(len(stages)))
        rows = ["time,stage", *map(",".join, zip(clocks, stages, strict=True))]
    file.write_text("\n".join(rows))


def test_nights_that_do_not_match_are_named_and_never_silently_cut(cli, tmp_path):
    for name in ("good", "alone", "short", "late", "coarse", "broken", "ragged"):
        write(tmp_path / f"psg/{name}_hypnogram.csv", NIGHT, 10)
    write(tmp_path / "device/GOOD.txt", [*NIGHT[:-1], "N1", "?", "?"])
    write(tmp_path / "device/short.txt", NIGHT[:6])
    write(tmp_path / "device/ragged.txt", NIGHT[:9])
    write(tmp_path / "device/late.csv", NIGHT[2:] + NIGHT[:2], 11)
    write(tmp_path / "device/coarse.txt", ["Wake", "Sleep"] * 5)
    write(tmp_path / "device/broken.txt", ["\0\1"])
    words = ("agreement", "--reference", tmp_path / "psg", "--test", tmp_path / "device")
    code, _, said = cli(*words, "--out", tmp_path / "out")
    found = json.loads((tmp_path / "out/agreement.json").read_text())
    left_out, nights = found["left_out"]["device"], found["scorings"]["device"]["nights"]
    assert code == 0 and list(nights) == ["good", "ragged"] and "The first 9 are compared" in said
    assert nights["good"]["kappa"] == pytest.approx(cohen_kappa_score(NIGHT, [*NIGHT[:-1], "N1"]))
    causes = {"alone": "does not have", "short": "10 epochs", "late": "starts at 22:11:00"}
    causes |= {"coarse": "only the classes", "broken": "not a text file"}
    assert all(cause in left_out[name] and name in said for name, cause in causes.items())
    assert cli(*words, "--out", tmp_path / "out", "--overlap", "--overwrite")[0] == 0
    nights = json.loads((tmp_path / "out/agreement.json").read_text())["scorings"]["device"][
        "nights"
    ]
    assert [(nights[n]["epochs"], nights[n]["kappa"]) for n in ("late", "short")] == [
        (8, 1),
        (6, 1),
    ]


def test_limits_that_grow_with_the_reference_are_lines_that_hold_95_percent():
    rng = np.random.default_rng(0)
    reference = rng.uniform(10, 100, 5000)
    differences = 5 - 0.3 * reference + rng.normal(0, 0.1 * reference)
    found = bland_altman(reference, reference + differences)
    bias, half_width = (
        np.polyval(found[k][::-1], reference) for k in ("bias_line", "half_width_line")
    )
    assert found["bias_line"] == pytest.approx([5, -0.3], rel=0.05)
    assert np.mean(np.abs(differences - bias) < half_width) == pytest.approx(0.95, abs=0.01)


def test_level_differences_get_a_line_in_about_one_study_of_twenty():
    rng = np.random.default_rng(0)
    references = rng.uniform(10, 100, (400, 30))
    studies = [bland_altman(each, each + rng.normal(size=30)) for each in references]
    assert 0.02 < np.mean([study["bias_line"] is not None for study in studies]) < 0.08
    assert np.mean([study["half_width_line"] is not None for study in studies]) < 0.15


def test_evaluate_gives_what_agreement_finds_of_the_scored_folder(lab, trained, tmp_path):
    sleepjax.score_recordings(lab, trained, tmp_path / "ours", reports=False)
    found = sleepjax.measure_agreement(lab, tmp_path / "ours", tmp_path / "a")["scorings"]["ours"]
    cohort = {"data.name": "folder", "data.source": lab}
    results = sleepjax.evaluate_model(trained, cohort, tmp_path / "b")
    assert results["agreement"] == found
    assert found["pooled"]["kappa"] == pytest.approx(results["pooled"]["stage"]["kappa"])
    assert "Bland-Altman" in (tmp_path / "b/report.html").read_text()


def folders(root, files):
    """Writes hypnograms with different numbers of N2 epochs, so that a wrong pairing lowers κ."""
    for name, extra in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        write(root / name, NIGHT + ["N2"] * extra + ["W"] * (10 - extra))


def compared(root, references, tests):
    out = root / f"out{len(list(root.glob('out*')))}"
    given = ([root / name for name in names.split()] for names in (references, tests))
    with collect_warnings():
        return sleepjax.measure_agreement(*given, out)


def by_night(found, key):
    (scoring,) = found["scorings"].values()
    return {name: night[key] for name, night in scoring["nights"].items()}


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("sleepjax.report.agreement._bland_altman_plots", lambda *_: None)
    monkeypatch.setattr("sleepjax.report.charts.png", lambda *_: b"")


def test_two_sites_pair_with_flat_outputs_and_stay_different_people(tmp_path, no_plots):
    nights = {"siteA/p01_n1": 1, "siteA/p01_n2": 2, "siteB/p01_n1": 3, "siteB/p02": 4}
    folders(tmp_path / "lab", {f"{name}.txt": extra for name, extra in nights.items()})
    flat = {"siteA_p01_n1": 1, "p01_n2": 2, "siteB_p01_n1": 3, "p02": 4}
    folders(tmp_path / "old", {f"{name}.txt": extra for name, extra in flat.items()})
    found = compared(tmp_path, "lab", "old")
    assert by_night(found, "kappa") == dict.fromkeys(nights, 1)
    first, second, third, fourth = by_night(found, "subject").values()
    assert first == second and len({first, third, fourth}) == 3
    rows = ["siteA_p01_n1,ann", "p01_n2,bob", "siteB_p01_n1,cy", "p02,ann"]
    write(tmp_path / "old/subjects.csv", ["recording,subject", *rows])
    found = compared(tmp_path, "lab", "old")
    assert list(by_night(found, "subject").values()) == ["ann", "bob", "cy", "ann"]
    page = (tmp_path / "out1/agreement.html").read_text()
    assert "4 nights of 3 subjects" in page and "Lower limit" not in page


def test_the_model_is_never_compared_with_itself(tmp_path, no_plots, monkeypatch):
    def find(path):
        found = find_hypnograms(path)
        return [dataclasses.replace(each, is_scored=each.file.suffix == ".csv") for each in found]

    monkeypatch.setattr("sleepjax.datasets.finding.scorers.find_hypnograms", find)
    folders(tmp_path / "lab", {"hyp/a.txt": 0, "edf/a.csv": 5, "edf/b.csv": 5, "hyp/c.txt": 0})
    folders(tmp_path / "scored", {"a.csv": 5, "b.csv": 5})
    for test in ("lab", "scored"):
        found = compared(tmp_path, "lab", test)
        assert by_night(found, "accuracy") == {"hyp/a": 0.75}
        assert list(found["left_out"][test]) == ["edf/b", "hyp/c"]
        assert "only sleepjax's own scoring" in found["left_out"][test]["edf/b"]
    with pytest.raises(sleepjax.SleepjaxError, match="compared with itself"):
        compared(tmp_path, "scored", "scored")


def test_a_lab_with_only_our_scoring_is_no_reference_for_the_same_scoring(lab, tmp_path):
    folders(tmp_path, {"lab/p0.stages.csv": 0, "scored/p0.stages.csv": 0})
    shutil.copy(lab / "p0.edf", tmp_path / "lab/p1.edf")
    with pytest.raises(sleepjax.SleepjaxError, match="only sleepjax's own scoring"):
        compared(tmp_path, "lab", "scored")


def test_two_references_count_equally_in_either_order(tmp_path, no_plots):
    folders(tmp_path, {"ann/n.txt": 0, "bob/n.txt": 10, "model/n.txt": 0})
    found = compared(tmp_path, "ann bob", "model")
    assert found == compared(tmp_path, "bob ann", "model")
    model = found["scorings"]["model"]
    with_bob = cohen_kappa_score(NIGHT + ["N2"] * 10, NIGHT + ["W"] * 10)
    assert model["mean"]["kappa"] == pytest.approx((1 + with_bob) / 2)
    assert (model["pooled"]["accuracy"], model["pooled"]["epochs"]) == (0.75, 20)
    assert model["statistics"]["aasm_tst_min"]["bias"] == -2.5
