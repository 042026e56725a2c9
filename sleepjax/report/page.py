"""Pages as one file that opens offline."""

import base64
import functools
from typing import Any

import jinja2

from sleepjax import __version__
from sleepjax.evaluation.bootstrap import FEWEST_SUBJECTS
from sleepjax.report.numbers import (
    count,
    duration,
    estimate,
    line,
    number,
    p_value,
    spread,
    statistic,
)


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("sleepjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters.update(number=number, count=count, duration=duration, p_value=p_value)
    templates.filters.update(statistic=statistic, line=line)
    templates.filters["data_url"] = lambda image: (
        f"data:image/png;base64,{base64.b64encode(image).decode()}"
    )
    templates.globals.update(estimate=estimate, spread=spread, version=__version__)
    templates.globals["fewest_subjects"] = FEWEST_SUBJECTS
    return templates


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(values)
