import re
import shlex
import shutil
import subprocess
import sys

from tests.support.runs import ROOT


def test_the_page_on_adding_a_model_gives_one_that_trains_scores_and_explains(tmp_path):
    page = (ROOT / "docs/extending.md").read_text()
    model, config, line = re.findall(r"```python\n(.*?)```", page, re.S)[:3]
    for folder in ("sleepjax", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "sleepjax/models/wren.py").write_text(model)
    (tmp_path / "configs/wren.py").write_text(config)
    table = tmp_path / "sleepjax/models/__init__.py"
    text = table.read_text().replace("tasa, vit\n", "tasa, vit, wren\n")
    table.write_text(text.replace("vit.build,\n", f"vit.build,\n{line}"))
    for command in re.findall(r"^sleepjax (.*)", page, re.M):
        words = [sys.executable, "-m", "sleepjax.main", *shlex.split(command)]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
    assert "SIMULATED" in next(tmp_path.glob("runs/scored/*.report.html")).read_text()
    assert list(tmp_path.glob("runs/why/*.png"))
