"""Figures as PNG, and pages as one file that opens offline."""

import base64
import contextlib
import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from sleepjax import __version__
from sleepjax.report.numbers import estimate, number

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#009E73", "#CC79A7", "#D55E00")
ORANGE, SKY, BLUE, GREEN, PURPLE, RED = COLOURS
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=(BLUE, ORANGE, GREEN, PURPLE, SKY, RED)),
    "legend.frameon": False,
    "text.parse_math": False,  # A dollar sign in a name is text.
}


@contextlib.contextmanager
def figure(width: float, height: float, layout: Any = "constrained") -> Iterator[Figure]:
    """Draw and save inside the block, where the style holds."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield Figure((width, height), dpi=130, layout=layout)


def png(drawn: Figure) -> bytes:
    buffer = io.BytesIO()
    drawn.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sleepjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters["number"] = number
    templates.filters["data_url"] = lambda image: (
        f"data:image/png;base64,{base64.b64encode(image).decode()}"
    )
    templates.globals.update(estimate=estimate, version=__version__)
    return templates


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)
