"""Simulated nights. A population always has the same people, whatever the run's seed."""

import functools

from ml_collections import ConfigDict

from sleepjax.core.errors import SleepjaxError
from sleepjax.datasets.cohort import Cohort, Night
from sleepjax.datasets.simulator import MAX_HOURS, MIN_HOURS, night_name, simulate_night


def _find(data: ConfigDict) -> list[Night]:
    population, hours = data.simulation.population, data.simulation.hours
    variety = data.simulation.variety
    if not 0 <= variety <= 1:
        raise SleepjaxError(f"simulation.variety is {variety}. Give a number from 0 to 1.")
    if data.simulation.subjects < 1 or not MIN_HOURS <= hours <= MAX_HOURS or population < 0:
        raise SleepjaxError(
            f"data.simulation needs one subject or more, {MIN_HOURS} to {MAX_HOURS} hours and a "
            "population from 0."
        )
    names = (night_name(person, population) for person in range(data.simulation.subjects))
    return [
        Night(name, name, (), functools.partial(simulate_night, person, hours, population, variety))
        for person, name in enumerate(names)
    ]


SIMULATED = Cohort(_find, prefer=("Fpz-Cz",))
