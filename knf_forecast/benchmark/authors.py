"""Try the paper preset as the authors' published scripts run it, on validation data.

Those scripts differ from our search in two ways. They have settings of their own, and they take the
squared error in units of each series' deviation, where the preset takes it in each window's.
"""

import math
from functools import partial
from typing import Any

from knf_forecast.benchmark.experiments import EXPERIMENTS
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options, Run, make_runs
from knf_forecast.benchmark.search import (
    PAPER,
    chosen_settings,
    contenders,
    validation_error,
    validation_task,
)

_NAMES = ("lookback", "segment", "chunk", "hidden", "layers", "rate", "batch")
# The authors' settings, in the order of `_NAMES`. They give none for M4 Hourly.
_PUBLISHED: dict[str, tuple[float, ...]] = {
    "m4-weekly": (45, 5, 10, 256, 5, 0.005, 128),
    "m4-hourly": (),
    "nba": (21, 3, 15, 128, 4, 0.001),
    "crypto": (63, 7, 14, 64, 5, 0.005, 512),
}


def trials(name: str) -> dict[str, dict[str, Any]]:
    """Return the settings to try on a task, by column. All train for as long as the search's."""
    ours = chosen_settings(name, PAPER)
    starts = {"our settings": ours}
    if _PUBLISHED[name]:
        starts["their settings"] = ours | dict(zip(_NAMES, _PUBLISHED[name], strict=False))
    return {
        f"{label}, {whose} loss": settings | {"loss_in_series_units": whose == "their"}
        for label, settings in starts.items()
        for whose in ("our", "their")
    }


def run_authors_trial(options: Options) -> list[Results]:
    """Run the trials, and return their result file. One whose training diverges has no score."""
    results = Results(options.out, "authors")
    results.start({"scored on": "validation"}, order=list(_PUBLISHED))

    def measure(name: str, column: str) -> dict[str, float]:
        task = validation_task(EXPERIMENTS[name].load(options.data))
        error = validation_error(contenders(task)[PAPER], task, results, name, trials(name)[column])
        return {column: error} if math.isfinite(error) else {}

    runs = [
        Run(name, column, partial(measure, name, column), shares_row=True)
        for name in _PUBLISHED
        for column in trials(name)
    ]
    make_runs(runs, results, options)
    return [results]
