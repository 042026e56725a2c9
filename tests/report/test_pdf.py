"""The figures for a paper: their text, their numbers, and the files in `figures/`."""

import os
import re
import subprocess
import sys
import zlib

import pytest

import sleepjax
from sleepjax.core.errors import collect_warnings
from sleepjax.core.output.figures import write_figures
from sleepjax.report import charts, table
from tests.support import gcs


def text_of(pdf):
    """Returns the text that a reader can copy: the strings of the page, through `ToUnicode`."""
    found = re.findall(rb"/FlateDecode[^>]*>>\nstream\n(.*?)\nendstream", pdf, re.S)
    streams = [zlib.decompress(stream) for stream in found]
    assert any(b"beginbfrange" in stream for stream in streams), "There is no `ToUnicode`."
    (page,) = (stream for stream in streams if re.search(rb"\bBT\b.*\bT[Jj]\b", stream, re.S))
    strings = b"".join(re.findall(rb"\(((?:\\.|[^\\)])*)\)", page, re.S))
    return re.sub(rb"\\(.)", rb"\1", strings, flags=re.S).decode("utf-16-be", "replace")


def test_every_plot_of_a_run_and_a_comparison_is_a_pdf_with_truetype_text(trained, tmp_path):
    run = tmp_path / "$x_$ & co"
    run.symlink_to(trained)
    sleepjax.compare_runs([trained, run], tmp_path, baseline=str(run))
    files = sorted(tmp_path.glob("figures/*"))
    assert len(files) == (tmp_path / "comparison.html").read_text().count("<img")
    for pdf in (file.read_bytes() for file in files):
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/CreationDate" not in pdf
        assert "$x_$ & co" in text_of(pdf)
    plots = (trained / "report.html").read_text().count("<img")
    assert len(list(trained.glob("figures/*.pdf"))) == plots > 0


def test_a_figure_warns_of_simulated_data_and_its_bytes_are_the_same_in_another_process():
    def draw(simulated):
        chart = charts.confusion_chart([[1234, 5], [6, 7]], ["W", "Sleep"])
        return charts.pdfs({"a": chart}, {"simulated": simulated, "leaky": False})["a"]

    assert "1,234" in text_of(draw(True)) and "SIMULATED" in text_of(draw(True))
    assert "SIMULATED" not in text_of(draw(False))
    script = (
        "import sys; from sleepjax.report import charts; sys.stdout.buffer.write(charts.pdf("
        "charts.confusion_chart([[1234, 5], [6, 7]], ['W', 'Sleep']).figure))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stdout == draw(False)


def test_a_sweep_draws_kappa_against_each_number_with_a_line_for_the_other_settings(monkeypatch):
    monkeypatch.setattr(charts, "Chart", lambda drawn: drawn)
    grid = [(1.0, "a", 0.5), (0.0, "a", 0.25), (0.01, "a", None), (0.0, "b", 0.75), (1.0, "b", 1.0)]
    rows = [{"point": i, "kappa": kappa, "kappa_sd": 0.125} for i, (*_, kappa) in enumerate(grid)]
    details = [
        {"point": i, "numbers": {"weight": {"value": value, "other_changes": other}}}
        for i, (value, other, _) in enumerate(grid)
    ]
    (drawn,) = table._field_charts({"rows": rows, "details": details}, "point").values()
    (line, _, (bars,)), (other, *_) = drawn.axes[0].containers
    assert line.get_xydata().tolist() == [[0, 0.25], [1, 0.5]]
    assert other.get_xydata().tolist() == [[0, 0.75], [1, 1]]
    assert bars.get_segments()[0].tolist() == [[0, 0.125], [0, 0.375]]
    assert [text.get_text() for text in drawn.legends[0].texts] == ["a", "b"]


def contents(folder):
    return {file.name: file.read_bytes() for file in (folder / "figures").iterdir()}


def test_our_obsolete_figures_go_and_the_users_files_stay(tmp_path):
    write_figures(tmp_path, "compare", {"other": b"c"})
    write_figures(tmp_path, "run", dict.fromkeys(["Old", "Edited", "Retired", "../κ, $x"], b"1"))
    users = dict.fromkeys(["edited.pdf", "retired.pdf", "own.pdf", "notes.txt"], b"mine")
    for name in users:
        (tmp_path / "figures" / name).write_bytes(b"mine")
    for version in (b"2", b"3"):
        with collect_warnings() as warnings:
            write_figures(tmp_path, "run", dict.fromkeys(["Edited", "Own", "x", "X"], version))
        ours = dict.fromkeys(["edited.new.pdf", "own.new.pdf", "x.pdf", "x_2.pdf"], version)
        assert contents(tmp_path) == users | ours | {"other.pdf": b"c"} and len(warnings) == 2
    (tmp_path / "figures/edited.pdf").unlink()
    del users["edited.pdf"]
    write_figures(tmp_path, "run", {"Edited": b"4"})
    assert contents(tmp_path) == users | {"edited.pdf": b"4", "other.pdf": b"c"}
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["figures"]


def test_a_file_named_figures_costs_only_the_figures(tmp_path):
    (tmp_path / "figures").write_text("mine")
    with collect_warnings() as warnings:
        write_figures(tmp_path, "run", {"a": b"1"})
    assert (tmp_path / "figures").read_text() == "mine" and "Rename it" in warnings[0]


@pytest.mark.slow
def test_figures_are_written_to_a_bucket():
    script = """
from sleepjax.core.files import as_path, tune_buckets
from sleepjax.core.output.figures import write_figures
tune_buckets()
write_figures("gs://lab/run", "run", dict.fromkeys(["old", "edited", "same"], b"1"))
folder = as_path("gs://lab/run/figures")
(folder / "edited.pdf").write_bytes(b"mine")
write_figures("gs://lab/run", "run", {"edited": b"2", "same": b"1"})
print(*sorted(f"{file.name}={file.read_text()}" for file in folder.iterdir()))
"""
    with gcs.serving() as bucket:
        command, environment = [sys.executable, "-c", script], os.environ | bucket.environment
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout == "edited.new.pdf=2 edited.pdf=mine same.pdf=1\n", done.stderr
