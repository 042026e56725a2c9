"""The keyword-only parameters of registered functions, as config fields."""

import copy
import json
import sys

import jax.numpy as jnp
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import sleepjax
from sleepjax import SleepjaxError
from sleepjax.config.fields import override_all, settings_of
from sleepjax.config.loading import stored_config
from sleepjax.config.parsed import parse_config
from sleepjax.experiment.checks.before_training import check_run
from sleepjax.training.losses import LOSSES
from tests.support import runs, tiny


def mine(model, batch, key, *, weight=1, on=True, kind="a", sizes=(1, 2), most=None, f=jnp.abs):
    return {"weight": weight, "on": on, "kind": kind, "sizes": sizes, "most": most}


@pytest.fixture(autouse=True)
def _registered():
    sleepjax.register_loss("mine", mine)
    sleepjax.register_loss("other", lambda model, batch, key, *, weight=5.0: {"weight": weight})


def load(**options):
    fields = {f"train.loss_options.{key}": value for key, value in options.items()}
    return sleepjax.load_config("kaleep:demo", fields | {"train.loss": "mine"})


def received(config):
    phase = parse_config(config).settings.train
    return LOSSES.bind(phase.loss, phase)(None, None, None)


def test_text_takes_the_type_of_the_default_and_the_rest_keep_their_defaults():
    found = received(load(weight="0.5", on="no", kind="1.10", sizes="3,0.5", most="1e3"))
    assert found == {"weight": 0.5, "on": False, "kind": "1.10", "sizes": (3, 0.5), "most": 1000.0}
    assert received(load(weight="None"))["weight"] is None
    assert type(received(load(weight="1e3"))["weight"]) is int
    stored = parse_config(load(most="high")).fields["train"]["loss_options"]
    assert stored == {"weight": 1, "on": True, "kind": "a", "sizes": [1, 2], "most": "high"}


@example(2**60 + 1)  # A float would round it.
@given(st.integers(-(2**70), 2**70) | st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_from_the_command_line_arrives_unchanged(number):
    found = received(load(weight=str(number), most=str(number)))
    assert found["weight"] == found["most"] == number


def test_options_are_read_and_set_as_attributes_and_never_pass_a_default_to_another_part():
    config = load()
    assert config.train.loss_options.weight == 1
    config.train.loss = "other"
    assert config.train.loss_options.weight == 5 and received(config) == {"weight": 5}
    copied = copy.deepcopy(config)
    copied.train.loss_options.weight = 2
    config.train.loss_options = {"weight": 3}
    assert (received(copied), received(config)) == ({"weight": 2}, {"weight": 3})


def test_a_stored_run_keeps_its_options_when_a_default_is_edited(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"format": 1} | parse_config(load()).fields))
    assert received(sleepjax.load_config(tmp_path, {"train.loss": "other"})) == {"weight": 5}
    sleepjax.register_loss("mine", lambda *_, weight=7, new=0: {"weight": weight, "new": new})
    assert received(sleepjax.load_config(tmp_path)) == {"weight": 1, "new": 0}
    del LOSSES["mine"]
    assert stored_config(tmp_path)["train"]["loss_options"]["weight"] == 1


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"train.loss": "mine", "train.loss_options.wieght": 1}, 'but it has "weight"'),
        ({"train.loss": "mine", "train.loss_options.weight": "a"}, "Give a value like 1"),
        (
            {"train.loss": "mine", "train.loss_options.f": "1"},
            "put it after a \\* in the signature",
        ),
        ({"train.loss": "mine", "train.loss_options.zz": "1"}, "only weight, on, kind"),
        (
            {"train.optimizer": "lion", "train.optimizer_options.weight_decay": 1},
            r"Set train\.weight_decay",
        ),
        ({"train.loss": "mine", "train.loss_option.weight": 1}, '"train.loss_options.weight"'),
        ({"train.loss_options.gamma": 1}, 'no effect: the loss "supervised" has no such option'),
        ({"train.augmentation_options.sign": 1}, "train.augmentations names no augmentation"),
        ({"train.loss": "mien", "train.loss_options.weight": 1}, r'(?s)mean "mine".*--import'),
        ({"train.optimizer": "Lion"}, 'Did you mean "lion"'),
        ({"train.optimizer": "lion", "train.epsilon": 0.1}, "train.optimizer is lion"),
        ({"train.schedule": "cosin"}, 'train.schedule needs the schedule "cosin"'),
        ({"train.augmentations": "random_sign,x"}, 'needs the augmentation "x"'),
        ({"train.keep": "kapa"}, 'Did you mean "kappa"'),
        ({"train.plateau_on": "last"}, "train.plateau_on"),
        ({"model.context": "lstm"}, 'Did you mean "bilstm"'),
    ],
)
def test_a_mistake_names_the_fix_before_anything_is_loaded(fields, words, tmp_path):
    with pytest.raises(SleepjaxError, match=words):
        check_run(parse_config(runs.quick("tiny", fields)), tmp_path, with_network=False)


def test_a_config_file_imports_the_module_beside_it(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "beside_it.py").write_text("import sleepjax; sleepjax.register_loss('b', print)")
    (tmp_path / "own.py").write_text("import beside_it\nfrom tests.support.tiny import get_config")
    sleepjax.load_config(tmp_path / "own.py")
    assert LOSSES.module_of("b") == "beside_it"


def test_the_name_of_a_config_is_not_taken_for_a_config():
    with pytest.raises(SleepjaxError, match=r"'kaleep:demo'.*load_config"):
        sleepjax.load_dataset("kaleep:demo")


def test_a_mistyped_attribute_is_an_error_too(tmp_path):
    config = load()
    config.train.loss_options.wieght = 2
    for use in (settings_of, lambda config: sleepjax.cross_validate(config, tmp_path)):
        with pytest.raises(SleepjaxError, match=r'wieght.*but it has "weight"'):
            use(config)


def test_a_parameter_without_a_default_takes_a_field_of_its_section_or_must_be_set():
    sleepjax.register_loss("mine", lambda *_, passes, weight: (passes, weight))
    assert received(load(weight="2")) == (load().train.passes, 2)
    with pytest.raises(SleepjaxError, match=r"Set train\.loss_options\.weight"):
        received(load())


def test_the_options_of_a_model_are_fields_of_the_model():
    sleepjax.register_model("mine", lambda task, *, width=3: tiny.build(task, width))
    config = sleepjax.base_config("mine")
    assert config.model.width == 3
    config.model.width = 6
    params = sleepjax.build_model(config)[1]["params"]
    assert params["encoder_raw"]["Dense_0"]["kernel"].shape[1] == 6

    sleepjax.register_model("wide", lambda task, *, width=64: tiny.build(task, width))
    override_all(config := sleepjax.base_config("mine"), {"model.name": "wide"})
    assert settings_of(config).model.sizes == {"width": 64}


def test_each_cohort_inherits_and_overrides_the_options_under_data():
    sleepjax.register_cohort("mine", lambda source, *, site="a", visit=1: [])
    fields = {"data.cohort_options.visit": "2", "data.cohorts.two.cohort_options.site": "b"}
    fields |= {"data.cohorts.one.name": "mine", "data.cohorts.two.name": "mine"}
    one, two = parse_config(sleepjax.load_config("kaleep:demo", fields)).settings.data.each
    assert [one.cohort_options, two.cohort_options] == [
        {"site": "a", "visit": 2},
        {"site": "b", "visit": 2},
    ]


@pytest.mark.parametrize(
    ("register", "arguments", "words"),
    [
        (sleepjax.register_context, ("none", print), "Choose another name"),
        (sleepjax.register_optimizer, ("adam", print), "Choose another name"),
        (sleepjax.register_schedule, (print, "mine"), "a name and then a function"),
        (sleepjax.register_augmentation, ("a,b", print), "comma"),
    ],
)
def test_a_bad_registration_is_an_error(register, arguments, words):
    with pytest.raises(SleepjaxError, match=words):
        register(*arguments)
