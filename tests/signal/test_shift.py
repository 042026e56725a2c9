import itertools
import json

import pytest

import sleepjax
from sleepjax.core.errors import collect_warnings
from tests.support import files, runs


def shifted_copy(night, folder, epochs):
    scoring = sleepjax.read_hypnogram(night.with_suffix(".tsv"))
    files.write_table(table := folder / f"{night.stem}.tsv", scoring.shifted(30 * epochs).stages)
    return table


@pytest.mark.parametrize("name", ["ucddb018", "ucddb022"])
def test_a_shift_of_ten_minutes_or_an_hour_is_warned_of_and_the_truth_is_not(real, tmp_path, name):
    night = real / f"ucddb/nights/{name}.edf"
    for minutes in (0, 10, -10, 60, -60):
        found = sleepjax.inspect_file(night, hypnogram=shifted_copy(night, tmp_path, 2 * minutes))
        said = [text for text in found["warnings"] if "clearly better" in text]
        assert len(said) == bool(minutes)
        assert not said or f"{abs(minutes)} min {'earlier' if minutes > 0 else 'later'}" in said[0]


def test_no_true_scoring_of_sixteen_more_people_is_warned_of(real):
    nights = sorted((real / "ucddb/wake_n3").glob("*.edf"))
    found = (sleepjax.inspect_file(night, hypnogram=night.with_suffix(".tsv")) for night in nights)
    said = list(itertools.chain.from_iterable(each["warnings"] for each in found))
    assert len(nights) == 16 and not [text for text in said if "clearly better" in text]


def test_prepare_warns_and_does_not_shift(real, tmp_path):
    night = real / "ucddb/nights/ucddb018.edf"
    (tmp_path / night.name).symlink_to(night)
    table = shifted_copy(night, tmp_path, 20)
    with collect_warnings() as said:
        data = sleepjax.load_dataset(sleepjax.load_config("kaleep", runs.on_folder(tmp_path)))
    assert "10 min earlier" in " ".join(said)
    as_given = sleepjax.read_hypnogram(table).stages
    assert all(
        data[i]["stage"] == as_given[int(data[i]["onset_s"] // 30)] for i in range(0, 800, 7)
    )


def test_inspect_says_where_the_scoring_lies_and_draws_it_once(lab, cli, tmp_path):
    (table := tmp_path / "late.csv").write_text("Time,Stage\n22:10:00,W\n22:15:00,N2\n22:20:00,?\n")
    words = ["inspect", lab / "p0.edf", "--hypnogram", table, "--out", tmp_path]
    code, out, _ = cli(*words)
    assert code == 0 and "its clock starts at 22:10:00, and the recording's at 22:00:00" in out
    assert (tmp_path / "p0.alignment.png").read_bytes().startswith(b"\x89PNG")
    assert "exists already" in cli(*words)[2]
    found = json.loads(cli(*words[:4], "--json")[1])
    assert found["stages"][:40] == ["?"] * 20 + ["W"] * 10 + ["N2"] * 10
