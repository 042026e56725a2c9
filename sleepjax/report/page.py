"""Renders the HTML templates. Each page is a single file that opens without a network."""

import base64
from typing import Any, NamedTuple

import jinja2

from sleepjax import __version__
from sleepjax.evaluation.bootstrap import FEWEST_SUBJECTS
from sleepjax.report import numbers


class Report(NamedTuple):
    """A page, and each of its plots as PDF, by a description that names the PDF file."""

    html: str
    figures: dict[str, bytes]


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("sleepjax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters.update(number=numbers.number, count=numbers.count, duration=numbers.duration)
_TEMPLATES.filters.update(p_value=numbers.p_value, statistic=numbers.statistic, line=numbers.line)
_TEMPLATES.filters.update(data_url=_data_url, over_folds=numbers.over_folds)
_TEMPLATES.globals.update(estimate=numbers.estimate, spread=numbers.spread, aucs=numbers.aucs)
_TEMPLATES.globals.update(version=__version__, fewest_subjects=FEWEST_SUBJECTS)


def render(template: str, **values: Any) -> str:
    """Fills a file in `report/templates` with the given values, and returns the HTML."""
    return _TEMPLATES.get_template(template).render(values)
