"""Every night gets its own row of subjects.csv, or the command stops."""

import random
import types
import unicodedata
from pathlib import Path

import pytest

from sleepjax.core.errors import SleepjaxError, SleepjaxWarning
from sleepjax.datasets import selection
from sleepjax.datasets.cohort import Night
from sleepjax.datasets.cohorts.folder import FOLDER
from sleepjax.datasets.finding.hypnograms import find_hypnograms
from sleepjax.datasets.finding.names import night_name
from sleepjax.datasets.finding.nights import find_nights, nights_among
from sleepjax.datasets.subject_rows import SubjectRow
from sleepjax.datasets.subject_table import KnownAs, SubjectTable, rows_of, table_in
from tests.support import files

pytestmark = pytest.mark.filterwarnings("error::sleepjax.core.errors.SleepjaxWarning")
TWINS = "siteA/p01_n1", "siteB/p01_n1"


@pytest.fixture
def match(tmp_path):
    """Matches nights that have no files, each with its name as the guessed subject."""

    def run(text, *nights):
        (tmp_path / "subjects.csv").write_text(text, "utf-8")
        known = [KnownAs([tmp_path / f"{night}.edf"], night) for night in nights]
        return SubjectTable([tmp_path / "subjects.csv"]).match(known)

    return run


@pytest.fixture
def study(tmp_path):
    """Writes recordings with hypnograms, and a table into each folder that is given one."""

    def run(nights, tables):
        for night in nights:
            files.write_edf(tmp_path / f"{night}.edf", files.noise(["C4-M1"], 2))
            files.write_table(tmp_path / f"{night}_hypnogram.tsv", (0, 2))
        for folder, text in tables.items():
            (tmp_path / folder / "subjects.csv").write_text(text, "utf-8")
        return tmp_path

    return run


def folder_nights(root):
    return FOLDER.find(types.SimpleNamespace(source=str(root), scorer=1))


def by_every_finder(root):
    """Returns each night's path, subject and row, after checking that all finders agree."""
    scored = [(n.night, n.subject.name, n.row) for n in find_nights(str(root), for_scoring=True)]
    assert [(n.night, n.subject, n.row) for n in find_hypnograms(root)] == scored
    return scored


@pytest.mark.parametrize(
    "tables",
    [
        {"": "file,subject,group\nsiteA/p01_n1.edf,ann,a\n.\\siteB\\p01_n1_hypnogram,bob,b"},
        {"siteA": "file,subject,group\np01_n1,ann,a", "siteB": "path,subject,Group\np01_n1,bob,b"},
        {
            "": "subject,group\nann,a\nbob,b",
            "siteA": "recording,subject\np01_n1.edf,Ann",
            "siteB": "recording,subject\np01_n1.edf,bob",
        },
    ],
)
def test_two_sites_with_the_same_names_get_their_own_rows(study, tables):
    root = study(TWINS, tables)
    found = by_every_finder(root)
    expected = [(TWINS[0], "ann", "a"), (TWINS[1], "bob", "b")]
    assert [(night, subject.lower(), row.group) for night, subject, row in found] == expected
    nights = folder_nights(root)
    assert [night.subject.lower() for night in nights] == ["ann", "bob"]
    assert [row.group for row in rows_of(nights[1:], str(root))] == ["b"]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("x,b", "lists x, but there is no such night. Its row is not used"),
        ("x,b\ny,c", "lists x, y, but there are no such nights. Their rows are not used"),
    ],
)
def test_the_warning_about_unused_rows_agrees_with_their_number(match, rows, said):
    with pytest.warns(SleepjaxWarning, match=said):
        match(f"recording,subject\np01,a\n{rows}", "p01")


def test_a_sites_table_does_not_reach_the_other_site(study):
    root = study(TWINS, {"siteA": "recording,subject,lights_off\np01_n1,ann,23:00"})
    with pytest.warns(SleepjaxWarning, match="no row for p01_n1"):
        assert [row.lights_off for _, _, row in by_every_finder(root)] == ["23:00", None]


def test_without_a_table_repeated_names_have_their_paths_as_subjects(study):
    root = study([*TWINS, "siteB/p02", "siteB/sub-03_task-x"], {})
    subjects = [subject for _, subject, _ in by_every_finder(root)]
    assert subjects == [*TWINS, "p02", "sub-03"]
    alone = nights_among([root / f"{night}.edf" for night in TWINS])
    assert [(n.night, n.subject.name) for n in alone] == [("p01_n1", night) for night in TWINS]


def test_a_file_named_alone_ignores_the_other_rows_but_not_a_typo(study):
    table = "recording,subject\nJosé.edf,a\nJose_scorer2.tsv,b\nsite/p1,c\n"
    root = study(["José", "Jose", "site/p1", "p22"], {"": table})
    files.write_table(root / "Jose_scorer2.tsv", (0, 2))
    subjects = [nights_among([root / f"{n}.edf"])[0].subject.name for n in ("José", "Jose", "p22")]
    assert subjects == ["a", "b", "p22"]
    assert find_hypnograms(root / "Jose_hypnogram.tsv")[0].subject == "Jose"
    (root / "subjects.csv").write_text(table + "p2_2,d", "utf-8")
    assert nights_among([root / "José.edf"])[0].subject.name == "a"
    for find in (lambda file: nights_among([file]), find_hypnograms):
        with pytest.raises(SleepjaxError, match=r'Did you mean "p22\.edf"'):
            find(root / "p22.edf")


def test_the_row_of_a_deleted_night_is_a_warning_even_beside_a_diary(study):
    root = study(["a"], {"": "recording,subject\na,ann\ngone.edf,bob"})
    (root / "diary.txt").write_text("name,mood,drink\nann,calm,tea\nbob,tired,milk")
    for find in (lambda: find_hypnograms(root), lambda: find_nights(str(root))):
        with pytest.warns(SleepjaxWarning, match=r"lists gone\.edf"):
            find()


def test_any_spelling_of_a_path_finds_its_own_night(match, tmp_path):
    rng = random.Random(0)
    nights = [f"{site}/{name}" for site in ("a", "b", "a/b") for name in ("Zoë 1", "p1.2", "p1")]
    nights.append("p1")
    for _ in range(25):
        rows = []
        for number, night in enumerate(nights):
            text = rng.choice([str, str.upper, lambda s: s.replace("ë ", "e")])(night)
            text = unicodedata.normalize(rng.choice(["NFC", "NFD"]), text)
            text = rng.choice(["", "./", f"{tmp_path}/", f"D:/old/{tmp_path.name}/"]) + text
            text += rng.choice(["", ".edf", ".EDF", "_hypnogram.csv", ".stages.csv", "-nsrr"])
            rows.append(text.replace("/", rng.choice("/\\")) + f",s{number}")
        rng.shuffle(rows)
        found = match("\n".join(["recording,subject", *rows]), *nights)
        assert [row.subject for row in found] == [f"s{n}" for n in range(len(nights))], rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recording,subject\np01_n1,ann", 'fits several nights.*such as "siteA/p01_n1.edf"'),
        ("subject,age\np01_n1,3", "may be any of siteA/p01_n1, siteB/p01_n1"),
        ("recording,subject\nsiteC/p01_n1,ann", "matches no file"),
        ("recording,subject\nsiteA/p01_n1,a\nsiteB/p1_n1,b", 'Did you mean "siteB/p01_n1.edf"'),
        ("subject,age\np01,3", 'no night has the subject "p01"'),
        ("recording,subject\nsiteA/p01_n1,a\nsiteA/P01_n1.edf,b", 'line 2 has "a".*line 3 has "b"'),
        ("recording,subject,age\nsiteA/p01_n1,a,3\n,a,4", "disagree about the age"),
        ("recording,subject\nsiteA/p01_n1,a\nsiteB/p01_n1,", "line 3 gives no subject"),
        ("recording,subject,Participant\nx,y,z", "same meaning"),
        ("recording,Age,age\nx,y,z", "same meaning"),
        ("recording,ID\nx,y", 'no column "subject", but "ID"'),
        ("recording,subjet\nx,y", 'no column "subject", but "subjet"'),
        ("night,subject\nx.edf,y", 'no column "recording", but "night"'),
        ("recording,bedtime\nx,23:00", 'no column "lights_off"'),
        ("recording,Lights off (epoch)\nx,3", "seems to give the lights"),
        ("recording,ligths_on\nx,3", "seems to give the lights"),
        ("recording,Lights off (hh:mm)\nx,23.1", "not a clear clock time"),
        ("recording,Lights off (s)\nx,23:10", "does not fit the unit"),
        ("recording,subject\nx,Lee, Ann", "more cells than the header"),
        ("recording,subject,age\n,,3", "neither a recording nor a subject"),
        ("recording,subject\n", "no rows"),
        ("a.edf,ann\nb.edf,bob", "needs a header"),
        ("", "It is empty"),
    ],
)
def test_an_unclear_table_is_an_error(match, text, message):
    with pytest.raises(SleepjaxError, match=message):
        match(text, *TWINS)


def test_a_bare_name_may_fit_one_night_or_the_visits_of_one_person(match):
    rows = match("recording,subject\nann,a\nbob,b", "night1/ann", "night2/ann", "siteA/bob")
    assert [row.subject for row in rows] == ["a", "a", "b"]
    with pytest.raises(SleepjaxError, match="fits several"):
        match("recording,lights_off\nann,23:00", "night1/ann", "night2/ann")


@pytest.mark.parametrize(
    ("header", "cell", "expected"),
    [
        ("Lights off (hh:mm)", "0030", "00:30"),
        ("Lights Out [HH:MM]", "0.30", "00:30"),
        ("lights_off_hhmm", "645", "06:45"),
        ("Lights off (hh:mm:ss)", "231005", "23:10:05"),
        ("Lights off (s)", "600", "600 s"),
        ("Lights off (min)", "1.5", "90 s"),
        ("LightsOff time", "0030", "0030"),
        ("lights_off", "n/a", None),
    ],
)
def test_the_unit_in_a_header_goes_into_the_text_of_the_lights(match, header, cell, expected):
    assert match(f"Recording name;{header}\na;{cell}", "a") == [SubjectRow("a", "", {}, expected)]


def test_rows_are_merged_and_keep_every_other_column_in_order(match):
    text = (
        "Subjects\nFile name,Light sleep,Subject ID,Notes,Group\n"
        "a,no REM,José M,,\nb,no REM,jose\u00a0 m,,\nb.edf,no REM,JoseM,,\n,,Jose\u0301 M,,ill"
    )
    first, second = match(text, "a", "b")
    assert first.subject == second.subject
    expected = [("Light sleep", "no REM"), ("Notes", ""), ("Group", "ill")]
    assert list(first.covariates.items()) == list(second.covariates.items()) == expected


def test_a_night_never_inherits_the_lights_of_its_subjects_other_night(tmp_path):
    (tmp_path / "subjects.csv").write_text("recording,subject,age,lights_off\nn1.edf,ann,54,23:00")
    table = table_in(tmp_path)
    assert table.row_of_file(Path("N1")).lights_off == "23:00"
    assert table.row_of_file(Path("n2")) is None
    assert table.row_of_subject("Ann") == SubjectRow("", "ann", {"age": "54"})


def test_a_published_cohort_needs_only_subjects_and_may_list_absent_ones(tmp_path):
    (tmp_path / "subjects.csv").write_text("subject,age\n00,33\n99,70")
    nights = [Night(f"SC4{s}1", s, (tmp_path / f"SC4{s}1E0-PSG.edf",), None) for s in ("00", "01")]
    assert [row.covariates for row in rows_of(nights, str(tmp_path))] == [{"age": "33"}, {}]


def test_a_list_of_ids_selects_a_night_by_its_path(study):
    root = study(TWINS, {"": "recording,subject\nsiteA/p01_n1,a\nsiteB/p01_n1,b"})
    nights, ids = folder_nights(root), root / "ids.txt"
    ids.write_text("siteB\\p01_n1.edf")
    assert [night.subject for night in selection._listed_nights(nights, str(ids), str(root))] == [
        "b"
    ]
    ids.write_text("p01_n1")
    with pytest.raises(SleepjaxError, match="Write the whole path"):
        selection._listed_nights(nights, str(ids), str(root))


@pytest.mark.parametrize(
    ("file", "night"),
    [
        ("sub-01_task-sleep_acq-psg_events.tsv", "sub-01_task-sleep_acq-psg"),
        ("sub-01_task-sleep_acq-psg_eeg-nsrr.xml", "sub-01_task-sleep_acq-psg"),
        ("sub-01_task-sleep_acq-eeg_eeg.stages.csv", "sub-01_task-sleep_acq-eeg"),
        ("sub-01_rec-raw_ieeg.edf", "sub-01_rec-raw"),
        ("p01_desc-scoring_events.tsv", "p01_desc-scoring"),
        ("sub-01-PSG.edf", "sub-01"),
        ("rec-psg.REM_unusable.eannot", "rec"),
        ("SC4001EC-Hypnogram.edf", "SC4001"),
    ],
)
def test_a_nights_name_keeps_the_values_of_bids_entities(file, night):
    assert night_name(Path(file)) == night


def test_a_second_scorers_hypnogram_has_the_recordings_row_but_another_night_does_not(study):
    root = study(["p01"], {"": "recording,subject\np01.edf,ann"})
    for name in ("p01_scorer2", "p01_n2"):
        files.write_table(root / f"{name}.tsv", (0, 2))
    expected = {"p01": "ann", "p01_scorer2": "ann", "p01_n2": "p01_n2"}
    with pytest.warns(SleepjaxWarning, match="no row for p01_n2.tsv"):
        assert {each.name: each.subject for each in find_hypnograms(root)} == expected
    assert find_hypnograms(root / "p01_scorer2.tsv")[0].subject == "ann"


def test_a_subjects_row_applies_only_below_its_table(study):
    tables = {"siteA": "subject,group\np01_n1,a", "siteB": "subject,group\np01_n1,b"}
    assert [row.group for _, _, row in by_every_finder(study(TWINS, tables))] == ["a", "b"]
