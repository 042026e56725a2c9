import ast
import collections
import configparser
import graphlib
import importlib.metadata
import importlib.util
import re
import subprocess
import sys

import pytest

from tests.support.runs import MODELS, ROOT

ROWS = [
    {"main", "cli"},
    {"commands"},
    {"experiment", "study"},
    {"report"},
    {"inference", "training"},
    {"runtime"},
    {"models", "datasets", "evaluation"},
    {"layers", "signal", "io"},
    {"config"},
    {"core"},
]
FILES = {
    file: file.relative_to(ROOT / "sleepjax").parts[0].removesuffix(".py")
    for file in (ROOT / "sleepjax").rglob("*.py")
}


MODULES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in FILES
}
FACADES = ("sleepjax",)  # It only exports the public names.


def our_imports(module):
    """Inside functions too."""
    names = (n if n in MODULES else n.rpartition(".")[0] for n in imported_by(MODULES[module]))
    return {name for name in names if name in MODULES and name != "sleepjax"}


def test_a_package_imports_only_from_rows_below_its_own():
    row = {package: i for i, packages in enumerate(ROWS) for package in packages}
    for module in set(MODULES) - set(FACADES):
        package = FILES[MODULES[module]]
        for name in our_imports(module):
            other = FILES[MODULES[name]]
            assert name not in FACADES, module
            assert other == package or row[other] > row[package] or package == "main", (
                module,
                name,
            )


def test_only_the_public_entry_points_import_the_planning():
    planning = {module for module in MODULES if ".experiment.planning" in module}
    users = {module for module in MODULES.keys() - planning if our_imports(module) & planning}
    assert users == {"sleepjax.experiment.train", "sleepjax.experiment.sweep.running"}


def test_every_file_and_folder_that_the_architecture_page_names_exists():
    text = (ROOT / "docs/architecture.md").read_text()
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", text)
    assert len(named) > 20
    roots = (ROOT, ROOT / "sleepjax")
    assert not [path for path in named if not any((root / path).exists() for root in roots)]


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: our_imports(module) for module in MODULES}).prepare()


def test_no_folder_holds_more_than_fifteen_modules():
    counts = collections.Counter(file.parent for file in FILES if file.name != "__init__.py")
    assert max(counts.values()) <= 15, counts.most_common(1)


def test_every_folder_is_in_the_wheel():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = {name for name, file in MODULES.items() if file.name == "__init__.py"}
    assert set(setup["options"]["packages"].split()) == packages | {"sleepjax.configs"}


def test_only_the_report_plots():
    plotting = (f for f in FILES if any(n.startswith("matplotlib") for n in imported_by(f)))
    assert {FILES[file] for file in plotting} == {"report"}


def test_no_code_outside_the_models_names_a_model():
    quoted = re.compile(rf"""["']({"|".join(MODELS)})["']""")
    for file, package in FILES.items():
        code = re.sub(r'""".*?"""', "", file.read_text(), flags=re.S)
        assert package == "models" or file.parent.name == "published" or not quoted.search(code), (
            file
        )


def test_inspect_imports_neither_jax_nor_scipy(lab):
    script = (
        f"import sys; from sleepjax.cli import main; main(['inspect', {str(lab / 'p0.edf')!r}]);"
        "assert not {'jax', 'scipy', 'mne', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_library_that_is_imported_is_declared_and_none_by_its_inside():
    if not importlib.util.find_spec("jax2onnx"):
        pytest.skip("It needs the extra `export`.")
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    declared = setup["options"]["install_requires"] + setup["options.extras_require"]["export"]
    required = re.findall(r"^[\w-]+", declared.lower(), re.M)
    homes = importlib.metadata.packages_distributions()
    names = {name for file in FILES for name in imported_by(file)}
    assert not [name for name in names if "._src" in name]
    for top in {name.split(".")[0] for name in names} - {*sys.stdlib_module_names, "sleepjax"}:
        offered_by = {home.lower().replace("_", "-") for home in homes.get(top, ())}
        assert top == "yasa" or offered_by.intersection(required), top


def test_a_config_dict_stays_at_the_edge():
    users = {file for file in FILES if "ml_collections.ConfigDict" in imported_by(file)}
    edge = {
        "defaults.py",
        "loading.py",
        "locking.py",
        "train.py",
        "forecast.py",
        "running.py",
        "custom_training.py",
        "recorded_run.py",
        "convert.py",
    }
    assert {file.name for file in users if FILES[file] != "config"} == edge


def test_commands_import_nothing_that_does_the_work():
    names = set(imported_by(ROOT / "sleepjax/cli/commands.py"))
    rooms = ("commands", "experiment", "inference", "training", "datasets", "io")
    assert not [name for name in names if name.startswith(tuple(f"sleepjax.{r}" for r in rooms))]
