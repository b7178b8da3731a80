"""Run the rows of an experiment, or the table of diagnostics."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from knf_forecast import diagnose
from knf_forecast.benchmark import files
from knf_forecast.benchmark.experiments import EXPERIMENTS, RIVAL_SECONDS, Row
from knf_forecast.benchmark.quoted import QUOTED
from knf_forecast.benchmark.results import Results, main_error
from knf_forecast.benchmark.tasks import Task

# The data sets of the paper's Table 1, in its order.
_DIAGNOSED = (
    "electricity-weekly",
    "crypto",
    "nba",
    *(f"m4-{name}" for name in ("monthly", "weekly", "daily", "hourly", "yearly", "quarterly")),
)
_DIAGNOSED_SERIES = 200


@dataclass(frozen=True)
class Options:
    """The choices made on the command line; each field has the name of its flag."""

    data: Path | None
    out: Path
    rows: list[str] | None = None
    seeds: int | None = None
    validate: bool = False
    models: list[str] | None = None


def check_names(chosen: list[str] | None, available: list[str], complaint: str) -> list[str]:
    """Return the chosen names, or all if none is chosen. Refuse an unknown one with `complaint`."""
    for name in chosen or ():
        if name not in available:
            raise ValueError(f"{complaint} {name!r}; it has {available}.")
    return chosen or available


def run_experiment(name: str, options: Options) -> Results:
    """Run each row and seed that the experiment's result file lacks."""
    experiment = EXPERIMENTS[name]
    labels = check_names(options.rows, list(experiment.rows), f"{name} has no row")
    test_task = experiment.load(options.data)
    task = test_task.validation() if options.validate else test_task
    results = Results(options.out, f"{name}-validation" if options.validate else name)
    settings = {
        "lookback": task.lookback,
        "horizon": task.horizon,
        "forecasts": len(task.truth),
        "peer_cpu_seconds": list(RIVAL_SECONDS),
    }
    # A task has a note if its data is not that of the published scores.
    quoted = {} if options.validate or task.note else QUOTED.get(name, {})
    results.start(settings, note=task.note, quoted=quoted, order=list(experiment.rows))

    runs = [
        (label, seed)
        for label in labels
        for seed in range(options.seeds or experiment.rows[label].seeds)
    ]
    progress = tqdm(runs, leave=False)
    for label, seed in progress:
        if results.has(label, seed):
            continue
        progress.set_description(f"{name}: {label}")
        row = experiment.rows[label]
        try:
            budget = {}
            if row.budgets:
                budget["seconds"] = _best_budget(label, row, test_task, results)
            start = time.perf_counter()
            forecast = row.forecast(task, seed, **budget)
            seconds = time.perf_counter() - start
        except ImportError as error:
            progress.write(f"{label} was not run. {error}")
            continue
        scores = task.score(forecast) | {"seconds": seconds}
        results.add(label, seed, scores)
        report = ", ".join(f"{score} {value:.3f}" for score, value in scores.items())
        progress.write(f"{label}, seed {seed}: {report}")
    return results


def _best_budget(label: str, row: Row, task: Task, results: Results) -> float:
    """Return the training time that scores best on validation data.

    The rival networks have no early stopping, so this is all that keeps them from overfitting.
    """
    for seconds in row.budgets:
        if str(seconds) not in results.trials(label):
            validation = task.validation()
            scores = validation.score(row.forecast(validation, 0, seconds=seconds))
            results.add_trial(label, str(seconds), main_error(scores))
    errors = results.trials(label)
    return min(row.budgets, key=lambda seconds: np.nan_to_num(errors[str(seconds)], nan=np.inf))


def run_diagnostics(options: Options) -> Results:
    """Make the paper's Table 1: the mean of `diagnose` over evenly spaced training series."""
    results = Results(options.out, "diagnostics")
    results.start({"series": _DIAGNOSED_SERIES})
    for name in tqdm(_DIAGNOSED, leave=False):
        if results.has(name, 0):
            continue
        if name in EXPERIMENTS:
            task = EXPERIMENTS[name].load(options.data)
            series = [values[:, : task.targets] for values in task.train]
        else:
            path = files.find(options.data, "electricity_weekly.csv", "https://forecastingdata.org")
            series = list(files.read_table(path, slice(1, None)).iloc[:, 1:].to_numpy(float).T)
        chosen = np.unique(np.linspace(0, len(series) - 1, _DIAGNOSED_SERIES).astype(int))
        results.add(name, 0, diagnose([series[index] for index in chosen]).mean().to_dict())
    return results
