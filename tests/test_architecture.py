import ast
import configparser
import importlib.metadata
import re
import subprocess
import sys

from tests.support.runs import MODELS, ROOT

ROWS = [
    {"main", "cli"},
    {"experiment"},
    {"report"},
    {"inference", "training"},
    {"runtime"},
    {"models", "datasets", "evaluation"},
    {"layers", "signal", "io"},
    {"core"},
]
FILES = {
    file: file.relative_to(ROOT / "sleepjax").parts[0].removesuffix(".py")
    for file in (ROOT / "sleepjax").rglob("*.py")
}


def test_a_package_imports_only_from_rows_below_its_own():
    row = {package: i for i, packages in enumerate(ROWS) for package in packages}
    upward = []
    for file, package in FILES.items():
        for node in ast.walk(ast.parse(file.read_text())) if package != "__init__" else ():
            names = (
                [f"{getattr(node, 'module', '')}.{a.name}".strip(".") for a in node.names]
                if isinstance(node, ast.Import | ast.ImportFrom)
                else []
            )
            for other in {name.split(".")[1] for name in names if name.startswith("sleepjax.")}:
                if (
                    other not in (package, "__version__")
                    and row[other] <= row[package]
                    and row[other]
                ):
                    upward.append((file.name, other))
                assert row.get(other) != 0 or row[package] == 0
    assert not upward


def test_no_code_outside_the_models_names_a_model():
    quoted = re.compile(rf"""["']({"|".join(MODELS)})["']""")
    for file, package in FILES.items():
        code = re.sub(r'""".*?"""', "", file.read_text(), flags=re.S)
        assert package == "models" or file.name == "published.py" or not quoted.search(code), file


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
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    required = re.findall(r"^[\w-]+", setup["options"]["install_requires"].lower(), re.M)
    homes = importlib.metadata.packages_distributions()
    names = {name for file in FILES for name in imported_by(file)}
    assert not [name for name in names if "._src" in name]
    for top in {name.split(".")[0] for name in names} - {*sys.stdlib_module_names, "sleepjax"}:
        offered_by = {home.lower().replace("_", "-") for home in homes.get(top, ())}
        assert top == "yasa" or offered_by.intersection(required), top


def test_a_config_dict_stays_at_the_edge():
    edge = {"config.py", "defaults.py", "loading.py", "crossvalidation.py", "forecast.py"}
    edge.add("sweeping.py")
    assert {file.name for file in FILES if "ml_collections.ConfigDict" in imported_by(file)} == edge


def test_commands_import_nothing_that_does_the_work():
    names = set(imported_by(ROOT / "sleepjax/cli/commands.py"))
    rooms = ("experiment", "inference", "training", "datasets", "io")
    assert not [name for name in names if name.startswith(tuple(f"sleepjax.{r}" for r in rooms))]
