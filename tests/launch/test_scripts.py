import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.runs import ROOT

AWKWARD = "--workdir=my runs/it's $(here)"


def test_the_shell_scripts_pass_shellcheck():
    scripts = [*ROOT.glob("launch/*.sh"), *ROOT.glob(".ci/*"), *ROOT.glob("tests/support/bin/*")]
    if not (shellcheck := Path(sys.executable).with_name("shellcheck")).exists():
        pytest.skip("shellcheck comes with the extra `test`.")
    subprocess.run([shellcheck, *scripts], check=True, cwd=ROOT)


def test_the_launchers_use_nothing_that_the_bash_of_macos_lacks():
    newer = re.compile(
        r"@[QEPAa]\}|\b(mapfile|readarray|coproc)\b|declare -[An]|\$\{\w+(,,|\^\^)|&>>"
    )
    assert not [script for script in ROOT.glob("launch/*.sh") if newer.search(script.read_text())]


@pytest.mark.parametrize(
    ("script", "words", "expected"),
    [
        ("local.sh", ["2"], "--process-id=1"),
        ("slurm_array.sh", ["10"], "--array=0-9"),
        ("slurm_multinode.sh", ["3"], "--nodes=3"),
        (
            "tpu_pod.sh",
            ["pod", "zone", "https://example.org/sleepjax", "gs://bucket"],
            "--worker=all",
        ),
    ],
)
@pytest.mark.parametrize("bash", ["", "3.2"])
def test_a_dry_run_prints_a_command_in_which_text_stays_text(script, words, expected, bash):
    command = [ROOT / "launch" / script, "--dry-run", *words, "--config=kaleep", AWKWARD]
    environment = os.environ | {"PYTHON": sys.executable, "BASH_COMPAT": bash}
    printed = shlex.split(subprocess.check_output(command, text=True, env=environment))
    assert expected in printed
    assert AWKWARD in (printed if script == "local.sh" else shlex.split(printed[-1]))
