"""The paper's Table 1: how hard each data set is to forecast."""

from functools import partial
from pathlib import Path

import numpy as np

from knf_forecast import diagnose
from knf_forecast.benchmark import files
from knf_forecast.benchmark.experiments import EXPERIMENTS
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options, Run, make_runs

# The data sets of the paper's Table 1, in its order.
_DIAGNOSED = (
    "electricity-weekly",
    "crypto",
    "nba",
    *(f"m4-{name}" for name in ("monthly", "weekly", "daily", "hourly", "yearly", "quarterly")),
)
_DIAGNOSED_SERIES = 200


def run_diagnostics(options: Options) -> list[Results]:
    """Diagnose each data set, and return the result file."""
    results = Results(options.out, "diagnostics")
    results.start({"series": _DIAGNOSED_SERIES})
    runs = [Run(name, "diagnose", partial(_diagnose, name, options.data)) for name in _DIAGNOSED]
    make_runs(runs, results, options)
    return [results]


def _diagnose(name: str, folder: Path | None) -> dict[str, float]:
    """Return the mean of `diagnose` over evenly spaced training series of one data set."""
    if name in EXPERIMENTS:
        task = EXPERIMENTS[name].load(folder)
        series = [values[:, : task.targets] for values in task.train]
    else:
        path = files.find(folder, "electricity_weekly.csv", "https://forecastingdata.org")
        series = list(files.read_table(path, slice(1, None)).iloc[:, 1:].to_numpy(float).T)
    chosen = np.unique(np.linspace(0, len(series) - 1, _DIAGNOSED_SERIES).astype(int))
    return diagnose([series[index] for index in chosen]).mean().to_dict()
