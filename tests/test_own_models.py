"""Registering, training and loading a model that a user has defined outside the package."""

import functools
import importlib
import re
import runpy
import sys

import numpy as np
import pytest

import sleepjax
from sleepjax import SleepjaxError, SleepjaxWarning, models
from sleepjax.core.registry.source import source_digest
from sleepjax.models import kaleep
from tests.support import releases, runs

MINE = """
import flax.linen as nn
import sleepjax
from sleepjax.models import Network, StageHead

STRIDE = 10


def summarise(waves):
    return abs(waves).mean(axis=1)


class Encoder(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x, train):
        return summarise(nn.Conv(self.width, (25,), strides=STRIDE)(x))


sleepjax.register_model("mine", lambda task, width: Network({"raw": Encoder(width)}, StageHead()))
"""


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    models.MODELS.pop("mine", None)
    sys.modules.pop("my_model", None)


@pytest.fixture
def define(tmp_path):
    def run(*edit):
        (tmp_path / "my_model.py").write_text(MINE.replace(*edit) if edit else MINE)
        importlib.invalidate_caches()
        runpy.run_path(str(tmp_path / "my_model.py"))

    return run


@pytest.fixture
def config(lab):
    config = sleepjax.base_config("mine", width=4)
    config.data.update(name="folder", source=str(lab))
    config.cv.folds, config.signal.scaling = 2, "robust"
    config.train.update(passes=1, steps_per_pass=3, batch_size=8)
    return config


def test_a_saved_model_says_what_to_import_and_imports_nothing(define, config, lab, cli, tmp_path):
    define()
    sleepjax.cross_validate(config, "run", [0])
    del models.MODELS["mine"]
    sys.path.insert(0, str(tmp_path))
    for words in (
        ["score", lab / "p0.edf", "--model=run/fold_00", "--out=out"],
        ["train", "--workdir=run"],
    ):
        code, _, said = cli(*words)
        assert code == 2 and "--import=my_model" in said and "my_model" not in sys.modules
    assert (
        cli("score", lab / "p0.edf", "--model=run/fold_00", "--out=out", "--import=my_model")[0]
        == 0
    )
    assert cli("train", "--workdir=run", "--import=my_model.py")[0] == 0
    code, _, said = cli("inspect", lab / "p0.edf", "--import=my_modle")
    assert code == 2 and "no such module" in said


def test_a_workdir_refuses_an_edited_model(define, config, lab):
    define()
    first = sleepjax.cross_validate(config, "run", [0])
    for edit in (("abs(waves)", "(waves**2)"), ("= 10", "= 5"), ("StageHead()", "StageHead(0.5)")):
        define(*edit)
        with pytest.raises(SleepjaxError, match=r"a change to the (network|loss)"):
            sleepjax.cross_validate(config, "run", [0])
    with pytest.warns(SleepjaxWarning, match="has changed since it was trained"):
        sleepjax.Stager("run/fold_00")
    define("(25,)", "(50,)")
    for attempt in (
        lambda: sleepjax.cross_validate(config, "run"),
        lambda: sleepjax.Stager("run/fold_00"),
    ):
        with pytest.raises(SleepjaxError, match=r"\(25, 1, 4\) there and \(50, 1, 4\) here"):
            attempt()
    for edit in (("train):\n", "train):\n        # A comment.\n"), ("()))\n", "()))\nprint(1)\n")):
        define(*edit)
        assert sleepjax.cross_validate(config, "run", [0])["pooled"] == first["pooled"]


@pytest.mark.parametrize(
    ("bug", "kind"),
    [("waves.reshape(7, 7)", TypeError), ("waves.shape[5]", IndexError), ("open('no')", OSError)],
)
def test_a_bug_in_an_encoder_comes_with_its_traceback(define, cli, tmp_path, bug, kind):
    define("abs(waves)", bug)
    (tmp_path / "c.py").write_text(
        "import sleepjax\nget_config = lambda _: sleepjax.base_config('mine', width=4)"
    )
    with pytest.raises(kind) as caught:
        cli("train", "--config=c.py")
    assert "summarise" in [entry.name for entry in caught.traceback]


def test_a_bug_in_a_config_or_an_imported_module_comes_as_it_is(cli, tmp_path):
    (tmp_path / "c.py").write_text("def get_config(variant):\n    return confg\n")
    with pytest.raises(NameError, match="confg"):
        cli("train", "--config=c.py")
    (tmp_path / "my_model.py").write_text("import not_installed\n")
    with pytest.raises(ModuleNotFoundError, match="not_installed"):
        cli("simulate", "--out=out", "--import=my_model")


def test_a_loss_for_a_head_that_the_model_lacks_is_refused(define, config):
    define()
    config.train.objective.transition = 1.0
    with pytest.raises(SleepjaxError, match=r"objective\.transition.*no such head"):
        sleepjax.cross_validate(config, "run")


def test_a_mistyped_field_is_an_error(config):
    for part, field in ((config.signal, "scalling"), (config.model, "widht"), (config, "sed")):
        with pytest.raises(AttributeError, match="Did you mean"):
            setattr(part, field, 1)
    with config.unlocked():
        config.signal.scalling = "robust"
    with pytest.raises(SleepjaxError, match=r'Did you mean "signal\.scaling"'):
        sleepjax.load_dataset(config)


def test_a_shipped_name_cannot_be_taken():
    with pytest.raises(SleepjaxError, match="shipped"):
        sleepjax.register_model("kaleep", lambda task: None)


def test_a_config_file_from_the_first_releases_page_still_trains(tmp_path, lab):
    page = (releases.check_out(releases.FIRST, tmp_path / "r") / "docs/extending.md").read_text()
    model, config = re.findall(r"```python\n(.*?)```", page, re.S)[:2]
    (tmp_path / "model.py").write_text(model)
    (tmp_path / "wren.py").write_text(config)
    models.MODELS["wren"] = runpy.run_path("model.py")["build"]  # As that release's notebook did.
    try:
        fields = runs.on_folder(lab) | {"train.steps_per_pass": 2}
        sleepjax.cross_validate(sleepjax.load_config("wren.py:demo", fields), "run", [0])
        assert np.isfinite(sleepjax.Stager("run/fold_00").score(lab / "p0.edf").confidence).all()
    finally:
        del models.MODELS["wren"]


def test_an_upgrade_does_not_look_like_an_edit_of_a_shipped_model_under_another_name():
    assert source_digest(functools.partial(kaleep.build, lstm_width=4)) == ""
    assert source_digest(runs.quick)
