"""Writes the plots of a report as PDF files into `figures/`, around the user's own files."""

import itertools
import re
from collections.abc import Mapping

from sleepjax.core.errors import warn
from sleepjax.core.files import PathLike
from sleepjax.core.output.folder import Outputs

_FOLDER = "figures"
_LONGEST_STEM = 150


def write_figures(out: PathLike, command: str, figures: Mapping[str, bytes]) -> None:
    """Writes PDF files into `out/figures`, and deletes the obsolete ones of the same command.

    A file that the user has made or edited stays as it is, since a manuscript may include it. Our
    figure of that name is then written beside it, as `NAME.new.pdf`.

    Args:
        out: The workdir or the output folder.
        command: What the figures belong to, such as "run". Several commands may share a folder.
        figures: The contents of each file, by a description such as "Stage confusion matrix".
    """
    outputs = Outputs(out, _FOLDER, overwrite=True)
    folder = outputs.folder
    if (folder / _FOLDER).is_file():
        warn(f"No PDF figures were written, since {folder / _FOLDER} is a file. Rename it.")
        return
    with outputs.locked():
        earlier = outputs.entry(command)
        edited = earlier.edited if earlier else []
        ours = set(earlier.present if earlier else []) - set(edited)
        changed, unchanged = {}, []
        for stem, content in _by_file_stem(figures).items():
            for copies in itertools.count():
                file = f"{_FOLDER}/{stem}{'.new' * copies}.pdf"
                if (folder / file).is_file() and (folder / file).read_bytes() == content:
                    unchanged.append(file)
                    break
                if file in ours or not (folder / file).exists():
                    changed[file] = content
                    break
            if copies and file in changed:
                warn(
                    f"{folder / _FOLDER / stem}.pdf was made or edited by you, so it is not "
                    f"updated. The current figure is {file}."
                )
        leave = [file for file in edited if file not in unchanged]
        outputs.write(changed, {}, command, leave=leave, written=unchanged)


def _by_file_stem(figures: Mapping[str, bytes]) -> dict[str, bytes]:
    """Converts descriptions to distinct file names that need no escaping in LaTeX or a shell."""
    named: dict[str, bytes] = {}
    for description, content in figures.items():
        stem = "_".join(re.findall("[a-z0-9]+", description.lower()))[:_LONGEST_STEM]
        numbered = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        named[next(name for name in numbered if name not in named)] = content
    return named
