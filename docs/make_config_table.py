"""Prints the table of config fields: python docs/make_config_table.py > docs/config.md"""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

from sleepjax import load_config, models
from sleepjax.core.heads import HEADS
from sleepjax.core.settings import Settings

INTRODUCTION = """# Config fields

Set a field with `--config.FIELD=VALUE`, or in Python. The defaults are `base_config`'s, and each
shipped config changes what its system needs. `docs/make_config_table.py` writes this page.

## Every config

| Field | Default | Meaning |
|---|---|---|"""


def shown(value: Any) -> str:
    return "" if value in ("", {}) else f"`{value}`"


def rows(part: Any, prefix: str = "") -> Iterator[str]:
    for field in dataclasses.fields(part):
        key, value, about = prefix + field.name, getattr(part, field.name), field.metadata
        if dataclasses.is_dataclass(value):
            yield from rows(value, f"{key}.")
        elif field.name == "objective":
            for head, weight in value.items():
                yield f"| `{key}.{head}` | `{weight}` | {about['meaning']} {HEADS[head].meaning}. |"
        elif about:
            choices = ", ".join(map(shown, about["choices"]))
            meaning = f"{about['meaning']} One of {choices}." if choices else about["meaning"]
            yield f"| `{key}` | {shown(value)} | {meaning} |"


def model_rows(name: str) -> Iterator[str]:
    meanings = dict(
        re.findall(r"^    (\w+): (.+)", inspect.getdoc(models.MODELS[name]) or "", re.M)
    )
    full, small = (load_config(spec).model for spec in (name, f"{name}:small"))
    yield f"\n## `{name}`\n\n| Field | Default | `:small` | Meaning |\n|---|---|---|---|"
    for key in sorted(set(full) - set(Settings().model.fields()), key=list(meanings).index):
        yield f"| `model.{key}` | {shown(full[key])} | {shown(small[key])} | {meanings[key]} |"


if __name__ == "__main__":
    tables = [row for name in models.MODELS for row in model_rows(name)]
    sys.stdout.buffer.write("\n".join([INTRODUCTION, *rows(Settings()), *tables, ""]).encode())
