"""Every name, argument, command, flag and config field that a manual has shown still exists.

The manuals are those of the releases, read from git, and today's. The only excuse for a missing
item is an entry in `REMOVED`, together with its upgrade step in CHANGELOG.md.
"""

import ast
import functools
import inspect
import pkgutil
import re

import pytest

import sleepjax
from sleepjax.cli.arguments import build_parser
from sleepjax.config.fields import flatten
from sleepjax.config.options import selections
from sleepjax.core.registry import registry_of
from tests.support import interface, releases, runs

# Each item as these tests report it, and the words by which CHANGELOG.md names it.
REMOVED = {"score: ranges": "`night.ranges`"}
# The manuals also mention flags of Slurm, of the launch scripts and of the benchmarks.
OTHER_FLAGS = {"--gpus-per-node", "--gpus-per-task", "--dry-run", "--distil", "--seconds"}
OTHER_FLAGS |= {"--list", "--minutes", "--only", "--quick"}
OTHER_FLAGS |= {"--papers", "--sleep-edf", "--slpdb", "--for"}
# A file, and two attributes that a loss reads.
NOT_FIELDS = {"model.json", "model.objective", "model.levels"}
PUBLIC_MODULES = ("sleepjax", "sleepjax.layers", "sleepjax.models", "sleepjax.core.defaults")


@pytest.fixture(scope="module", params=[releases.FIRST, releases.SECOND, releases.THIRD, "today"])
def manual(request, tmp_path_factory):
    """The text of each page, by its file name."""
    root = runs.ROOT
    if request.param != "today":
        folder = tmp_path_factory.mktemp("manual")
        root = releases.check_out(request.param, folder)
    files = [root / "README.md", *root.glob("docs/**/*.md")]
    return {file.name: file.read_text() for file in files if file.name != "architecture.md"}


@pytest.fixture(scope="module")
def returned(lab, trained):
    return interface.returned_objects(lab, trained)


def blocks(manual, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", "\n".join(manual.values()), re.S)


def spans(*texts):
    """Returns the inline code of these texts."""
    prose = re.sub(r"```.*?```", "", "\n".join(texts), flags=re.S)
    return re.findall(r"`([^`]+)`", prose)


def python_nodes(manual):
    """Yields the syntax nodes of the examples and the inline code that are valid Python."""
    for code in [*blocks(manual, "py|python"), *spans(*manual.values())]:
        try:  # A signature such as `score(recording, unit=)` leaves out the values.
            yield from ast.walk(ast.parse(re.sub(r"=(?=[,)])", "=None", code)))
        except SyntaxError:
            continue


def reference_rows(manual):
    """Returns the two cells of each row in the reference page's table of Python names."""
    table = manual["reference.md"].partition("| Name | ")[2].partition("\n\n")[0]
    return re.findall(r"^\| (`.*?) \| (.*) \|$", table, re.M)


def exists(dotted_name):
    try:
        pkgutil.resolve_name(dotted_name)
    except (ImportError, AttributeError):
        return False
    return True


def assert_all_exist(found):
    """`found` maps each item that the manual shows to whether it exists."""
    assert found, "Nothing was found in the manual, so its layout must have changed."
    missing = {item for item, is_there in found.items() if not is_there}
    assert not sorted(missing - set(REMOVED))


def test_the_changelog_gives_the_upgrade_step_for_whatever_was_removed():
    changelog = (runs.ROOT / "CHANGELOG.md").read_text()
    assert all(words in changelog for words in REMOVED.values())


def test_the_python_names_exist(manual):
    names = set(re.findall(r"\bsleepjax(?:\.\w+)+", "\n".join(manual.values())))
    for node in python_nodes(manual):
        if isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    for first_cell, _ in reference_rows(manual):
        shown = (re.sub(r"^sleepjax\.|\(.*?\)", "", code) for code in spans(first_cell))
        names |= {f"sleepjax.{name}" for name in shown}
    reference = manual["reference.md"]
    for functions in re.findall(r"^\| `[a-z]+ .*` \| (`\w+`) \|$", reference, re.M):
        names |= {f"sleepjax.{name}" for name in spans(functions)}
    for layers in re.findall(r"`sleepjax\.layers` (?:has|\|) ((?:`\w+`,?\s)+)", reference):
        names |= {f"sleepjax.layers.{name}" for name in spans(layers)}
    for layer in re.findall(r"^\| .*? \| `(\w+)` \|", manual.get("kan.md", ""), re.M):
        names.add(f"sleepjax.layers.{layer}")
    # The pages on adding a model or a cohort to the package also import from its other modules.
    modules = {name: name.replace(".Stager.", ".").rpartition(".")[0] for name in names}
    assert_all_exist({name: exists(name) for name in names if modules[name] in PUBLIC_MODULES})


def test_the_keyword_arguments_exist(manual):
    methods = dict(inspect.getmembers(sleepjax.Stager, inspect.isfunction))
    functions, found = interface.NAMES | methods, {}
    for call in (node for node in python_nodes(manual) if isinstance(node, ast.Call)):
        name = ast.unparse(call.func).rpartition(".")[2]
        if name in functions:
            parameters = inspect.signature(functions[name]).parameters
            takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
            for keyword in call.keywords:
                found[f"{name}({keyword.arg}=)"] = takes_any or keyword.arg in parameters
    assert_all_exist(found)


def test_the_returned_objects_have_their_attributes(manual, returned):
    found = {}
    for first_cell, second_cell in reference_rows(manual):
        function = re.sub(r"\(.*?\)", "", spans(first_cell)[0]).rpartition(".")[2]
        if function in returned:
            for name in re.findall(r"`(\w+)(?:\(\w*\))?`", second_cell):
                found[f"{function}: {name}"] = any(hasattr(o, name) for o in returned[function])
    assert_all_exist(found)


def flags_by_command():
    (commands,) = build_parser()._subparsers._group_actions
    return {name: set(parser._option_string_actions) for name, parser in commands.choices.items()}


def test_the_commands_and_their_flags_exist(manual):
    flags, found = flags_by_command(), {}
    every_flag = set().union(*flags.values())
    script = "".join(blocks(manual, "sh|console")).replace("\\\n", " ")
    rows = re.findall(r"^\| `([a-z]+ [^`]*)`", manual["reference.md"], re.M)
    lines = [*script.splitlines(), *(f"sleepjax {row}" for row in rows)]
    for code in [*lines, *spans(*manual.values())]:
        code = code.replace("python -m sleepjax.main --", "sleepjax train --")
        named = re.search(r"(?:^|\$ |bin/)sleepjax ([a-z]+)", code)
        command = named[1] if named else code.partition(" ")[0]
        shown = re.findall(r"(?<![\w-])--[a-z][a-z-]*(?![\w.-])", code.partition(" #")[0])
        if named or command in flags:
            found[command] = command in flags
            found |= {f"{command} {flag}": flag in flags.get(command, ()) for flag in shown}
        elif code.startswith("--"):
            found |= {flag: flag in every_flag for flag in shown if flag not in OTHER_FLAGS}
    assert_all_exist(found)


@functools.cache
def fields_of(model):
    """Returns the fields of a shipped config, and the groups of fields such as `train.augment`."""
    fields = flatten(sleepjax.load_config(model).to_dict())
    paths = [field.split(".") for field in fields]
    groups = {".".join(path[:end]) for path in paths for end in range(1, len(path))}
    options = {each.group for each in selections(sleepjax.load_config(model).to_dict())}
    return {*fields, *groups, *options, "pretrain", "paper", "data.cohorts"}


def test_the_config_fields_exist(manual):
    every_field = set().union(*map(fields_of, runs.MODELS))
    text = "\n".join(manual.values())
    shown = re.findall(r"--(?:config\.|vary[= ])([a-z][\w.]*\w)", text)
    for code in spans(text):
        shown += re.findall(r"^((?:data|signal|cv|model|train|pretrain)\.[\w.]*\w)(?:=|$)", code)
    # The user names the cohorts, and each has the fields of `data`.
    shown = {re.sub(r"^data\.cohorts\.\w+\.", "data.", field) for field in shown}
    # An option exists if a part has it: a built-in one, or one that the manual defines.
    keywords = (node.kwonlyargs for node in python_nodes(manual) if isinstance(node, ast.arguments))
    options = {"NAME", *(argument.arg for arguments in keywords for argument in arguments)}
    for group in (field for field in list(every_field) if field.endswith("_options")):
        registry = registry_of(group.rpartition(".")[2].removesuffix("_options"))
        built_in = (option for name in registry for option in registry.defaults(name))
        every_field |= {f"{group}.{option}" for option in (*options, *built_in)}
    found = {field: field in every_field for field in shown - NOT_FIELDS}
    for section in re.split(r"^## ", manual.get("config.md", ""), flags=re.M):
        heading = section.partition("\n")[0].strip("`")
        fields = fields_of(heading) if heading in runs.MODELS else every_field
        for field in re.findall(r"^[-|] `([\w.]+)", section, re.M):
            found[f"{heading}: {field}"] = field in fields
    assert_all_exist(found)
