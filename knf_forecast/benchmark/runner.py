"""Run an experiment's rows, or the table of diagnostics."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from knf_forecast import diagnose
from knf_forecast.benchmark import files
from knf_forecast.benchmark.experiments import EXPERIMENTS, PEER_SECONDS, Row
from knf_forecast.benchmark.quoted import QUOTED
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.tasks import Task

_DIAGNOSED = (
    "crypto",
    "nba",
    *(f"m4-{name}" for name in ("monthly", "weekly", "daily", "hourly", "yearly", "quarterly")),
)
_DIAGNOSED_SERIES = 200


@dataclass(frozen=True)
class Options:
    """The command line's choices."""

    data: Path | None
    out: Path
    rows: list[str] | None = None
    seeds: int | None = None
    validate: bool = False


def run_experiment(name: str, options: Options) -> Results:
    """Run whatever the result file lacks."""
    experiment = EXPERIMENTS[name]
    if unknown := [row for row in options.rows or () if row not in experiment.rows]:
        raise ValueError(f"{name} has no row {unknown[0]!r}; it has {list(experiment.rows)}.")
    whole = experiment.load(options.data)
    task = whole.validation() if options.validate else whole
    results = Results(options.out, f"{name}-validation" if options.validate else name)
    settings = {"lookback": task.lookback, "horizon": task.horizon, "forecasts": len(task.truth)}
    quoted = {} if options.validate or task.note else QUOTED.get(name, {})
    about = {"note": task.note, "quoted": quoted, "order": list(experiment.rows)}
    results.start(settings | {"peer_cpu_seconds": list(PEER_SECONDS)}, **about)
    rows = {label: experiment.rows[label] for label in options.rows or experiment.rows}
    runs = [
        (label, seed) for label, row in rows.items() for seed in range(options.seeds or row.seeds)
    ]
    for label, seed in (bar := tqdm(runs, leave=False)):
        if results.has(label, seed):
            continue
        bar.set_description(f"{name}: {label}")
        row = rows[label]
        try:
            budget = {"seconds": _best_budget(label, row, whole, results)} if row.budgets else {}
            start = time.perf_counter()
            forecast = row.forecast(task, seed, **budget)
        except ImportError as error:
            bar.write(f"{label}: not run. {error}")
            continue
        scores = {"seconds": time.perf_counter() - start}
        scores = task.score(forecast) | scores
        results.add(label, seed, scores)
        bar.write(f"{label}, seed {seed}: " + ", ".join(f"{k} {v:.3f}" for k, v in scores.items()))
    return results


def _best_budget(label: str, row: Row, task: Task, results: Results) -> float:
    """The training time that scores best on validation data, since a peer has no other brake."""
    for seconds in row.budgets:
        if str(seconds) not in results.trials(label):
            cut = task.validation()
            scores = cut.score(row.forecast(cut, 0, seconds=seconds))
            results.add_trial(label, str(seconds), next(iter(scores.values())))
    tried = results.trials(label)
    return min(row.budgets, key=lambda seconds: np.nan_to_num(tried[str(seconds)], nan=np.inf))


def run_diagnostics(options: Options) -> Results:
    """The paper's Table 1: `diagnose`, averaged over evenly spaced training series."""
    results = Results(options.out, "diagnostics")
    results.start({"series": _DIAGNOSED_SERIES})
    for name in tqdm(["electricity-weekly", *_DIAGNOSED], leave=False):
        if results.has(name, 0):
            continue
        if name in EXPERIMENTS:
            task = EXPERIMENTS[name].load(options.data)
            series = [values[:, : task.targets] for values in task.train]
        else:
            path = files.find(options.data, "electricity_weekly.csv", "https://forecastingdata.org")
            series = list(files.read_table(path, slice(1, None)).iloc[:, 1:].to_numpy(float).T)
        chosen = np.unique(np.linspace(0, len(series) - 1, _DIAGNOSED_SERIES).astype(int))
        results.add(name, 0, diagnose([series[i] for i in chosen]).mean().to_dict())
    return results
