"""The public interface is documented in full, and every example in a docstring runs."""

import ast
import dataclasses
import doctest
import inspect
import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sleepjax
from sleepjax import layers, models
from sleepjax.training.losses import LOSSES
from tests.support import checkpoints, interface, runs

# The public methods and properties of the objects that each function returns.
MEMBERS = {
    "read_recording": ["duration_s", "gaps"],
    "read_hypnogram": ["onsets_s", "counts"],
    "load_dataset": ["split", "summary"],
    "Stager": ["score", "embed", "stream"],
    "score": ["plot", "to_pandas", "to_annotations", "to_yasa"],
    "stream": ["push"],
}
SLOW_EXAMPLES = ("adapt_model",)


@pytest.fixture(scope="module")
def returned(lab, trained):
    return interface.returned_objects(lab, trained)


def section(docstring, *titles):
    """Returns the indented text under any of these titles."""
    return "".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?: .*\n|\n)*)", docstring, re.M))


def arguments_of(definition):
    if inspect.isclass(definition) and issubclass(definition, Exception):
        return []
    parameters = inspect.signature(definition).parameters
    is_layer = inspect.isclass(definition) and issubclass(definition, nn.Module)
    implicit = ("parent", "name") if is_layer else ("self",)  # Flax adds those to every module.
    return [name for name in parameters if name not in implicit]


def omissions(definition, arguments):
    """Returns what the docstring of a function, a class or a property lacks."""
    docstring = inspect.cleandoc(definition.__doc__ or "") + "\n"
    entries = re.findall(r"^    ([\w*, ]+):", section(docstring, "Args", "Attributes"), re.M)
    described = re.findall(r"\w+", " ".join(entries))
    missing = [f"the argument {name}" for name in arguments if name not in described]
    has_result = inspect.isfunction(definition) and definition.__annotations__["return"] is not None
    if has_result and not section(docstring, "Returns"):
        missing.append("Returns")
    if ">>>" not in section(docstring, "Example", "Examples"):
        missing.append("an Example")
    return missing


@pytest.mark.parametrize("name", interface.NAMES)
def test_a_public_name_has_arguments_result_and_example(name):
    definition = interface.NAMES[name]
    assert not omissions(definition, arguments_of(definition))


@pytest.mark.parametrize("function", MEMBERS)
def test_a_returned_object_and_its_methods_are_documented(function, returned):
    missing = {}
    for kind in map(type, returned[function]):
        # Users never construct these objects, so only their fields need a description.
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        names = [field.name for field in fields] or getattr(kind, "_fields", ())
        missing[kind.__name__] = omissions(kind, [name for name in names if name[0] != "_"])
    for name in MEMBERS[function]:
        member = getattr(type(returned[function][0]), name)
        missing[name] = omissions(member, arguments_of(member) if callable(member) else [])
    assert not {name: lacks for name, lacks in missing.items() if lacks}


def docstrings_with_examples():
    kinds = (ast.Module, ast.ClassDef, ast.FunctionDef)
    for file in sorted((runs.ROOT / "sleepjax").rglob("*.py")):
        source = file.read_text()
        for node in ast.walk(ast.parse(source)) if ">>>" in source else ():
            if isinstance(node, kinds) and ">>>" in (docstring := ast.get_docstring(node) or ""):
                name = getattr(node, "name", "module")
                marks = pytest.mark.slow if name in SLOW_EXAMPLES else ()
                yield pytest.param(docstring, id=f"{file.stem}.{name}", marks=marks)


@pytest.mark.parametrize("docstring", list(docstrings_with_examples()))
def test_an_example_runs(docstring, lab, trained, tmp_path, monkeypatch):
    """An example may use the public names, a small config, its trained run and a recording."""
    monkeypatch.chdir(tmp_path)
    if "best_model.pt" in docstring:
        checkpoints.save_as_tasas_script(checkpoints.tasa(n_layers=1), "best_model.pt")
    names = {"sleepjax": sleepjax, "layers": layers, "models": models, **interface.NAMES}
    names |= {"jax": jax, "jnp": jnp, "nn": nn, "np": np}
    names |= {"config": interface.config_of_trained(lab), "workdir": trained}
    names |= {"recording": lab / "p0.edf"}
    example = doctest.DocTestParser().get_doctest(docstring, names, "the example", None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    models.MODELS.pop("mine", None)
    LOSSES.pop("brier", None)
    assert tried and not failed
