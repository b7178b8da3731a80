"""The experiments: which models run on a published task, with how many seeds and how much time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from knf_forecast import baselines
from knf_forecast.benchmark import tasks
from knf_forecast.benchmark.models import classical, knf, networks
from knf_forecast.benchmark.protocol import Task
from knf_forecast.benchmark.quoted import QUOTED
from knf_forecast.benchmark.results import Results, main_error
from knf_forecast.benchmark.runner import Options, Run, chosen, make_runs
from knf_forecast.benchmark.search import PAPER, searched

# The processor seconds that a rival network may train for; validation data chooses among them.
_RIVAL_SECONDS = (5, 15, 40)
# The gradient steps of each variant in the ablation of the measurement functions.
_MEASUREMENT_ABLATION_STEPS = 600


@dataclass(frozen=True)
class Row:
    """A model, as a function of a task and a seed, and how many seeds it is run with.

    A model that is deterministic, or already an ensemble, gets one seed. With `budgets`, `forecast`
    also takes the `seconds` to train for, and validation data chooses among them.
    """

    forecast: Callable[..., np.ndarray]
    seeds: int = 3
    budgets: tuple[float, ...] = ()


@dataclass(frozen=True)
class Experiment:
    """A task, and the rows of its table by label."""

    load: Callable[[Path | None], Task]  # From the data folder, if one was given.
    rows: dict[str, Row]


def run_experiment(name: str, options: Options) -> list[Results]:
    """Run an experiment's rows, each with its seeds, and return its result file."""
    rows = EXPERIMENTS[name].rows
    labels = chosen(options.rows, rows, f"{name} has no row")
    chosen(options.models, rows, f"{name} has no model")
    test_task = EXPERIMENTS[name].load(options.data)
    task = test_task.validation() if options.validate else test_task
    results = Results(options.out, f"{name}-validation" if options.validate else name)
    settings = {
        "lookback": task.lookback,
        "horizon": task.horizon,
        "forecasts": len(task.origins),
        "peer_cpu_seconds": list(_RIVAL_SECONDS),
    }
    # A task has a note if its data is not that of the published scores.
    quoted = {} if options.validate or task.note else QUOTED.get(name, {})
    results.start(settings, note=task.note, quoted=quoted, order=list(rows))

    def measure(label: str, seed: int) -> dict[str, float]:
        row = rows[label]
        budget = {"seconds": _best_budget(label, row, test_task, results)} if row.budgets else {}
        start = time.perf_counter()
        forecast = row.forecast(task, seed, **budget)
        seconds = time.perf_counter() - start
        return task.score(forecast) | {"seconds": seconds}

    runs = [
        Run(label, label, partial(measure, label, seed), seed)
        for label in labels
        for seed in range(options.seeds or rows[label].seeds)
    ]
    make_runs(runs, results, options)
    return [results]


def _best_budget(label: str, row: Row, task: Task, results: Results) -> float:
    """Return the training time that scores best on validation data.

    The rival networks have no early stopping, so this is all that keeps them from overfitting.
    """
    validation = task.validation()

    def error(seconds: float) -> float:
        return main_error(validation.score(row.forecast(validation, 0, seconds=seconds)))

    return min(row.budgets, key=lambda one: results.trial(label, str(one), partial(error, one)))


def _knf(seeds: int = 3, **options: Any) -> Row:
    """Return the row of a `KNFModel` with these constructor options."""
    return Row(partial(knf.in_darts, **options), seeds)


def _rival_network(make_model: Callable[..., Any]) -> Row:
    """Return the row of a darts network that trains within a time budget."""
    return Row(partial(networks.neural, make_model), budgets=_RIVAL_SECONDS)


_LAST_VALUE = {"Last value": Row(classical.last_value, seeds=1)}
_THETA = {"Theta": Row(classical.theta, seeds=1)}
_FROM_SCRATCH = {"KNF from scratch": _knf(training="scratch")}


def _competition_rows(**paper_options: Any) -> dict[str, Row]:
    """Return the rows that every whole competition has; `paper_options` go to the paper preset."""
    return {
        **_LAST_VALUE,
        "KNF": _knf(),
        "KNF, no training": _knf(seeds=1, training="none"),
        **_FROM_SCRATCH,
        "KNF, paper preset": _knf(preset="paper", **paper_options),
        "N-BEATS": _rival_network(baselines.nbeats),
        "NHiTS": _rival_network(baselines.nhits),
    }


def _paper_ensemble(task_name: str) -> dict[str, Row]:
    """Return the row of five networks of the paper preset, with a task's searched settings."""
    member = partial(searched, task_name, PAPER)
    return {f"{PAPER}, five networks": Row(partial(networks.mean_of_five, member), seeds=1)}


def _paper_baselines(task_name: str) -> dict[str, Row]:
    """Return KNF's rows, and those of the paper's baselines with a task's searched settings."""
    seeds = {
        PAPER: 3,
        "Linear map": 1,
        "VARIMA": 1,
        "MLP": 3,
        "MLP, RevIN, bundling": 3,
        "Random forest, bundling": 3,
        "FEDformer": 3,
        "LEM": 3,
        "Variational Beam Search": 1,
    }
    rows = {label: Row(partial(searched, task_name, label), seeds[label]) for label in seeds}
    return {"KNF": _knf(), "KNF, paper preset": _knf(preset="paper"), **rows}


def _ablation(steps: int | None = None, **architecture: Any) -> Row:
    """Return the row of the paper preset with some parts of its architecture changed."""
    options: dict[str, Any] = {"preset": "paper", "architecture": architecture, "max_steps": steps}
    return Row(partial(knf.on_standardised, **options))


def _measurement_ablation(powers: int = 0, exponentials: int = 0, sines: int = 0) -> Row:
    """Return the row with these predefined measurement functions, and learned ones up to twelve."""
    predefined = ["x", "x^2", "x^3"][:powers] + ["exp"] * exponentials + ["sin"] * sines
    learned = ["x"] * (12 - len(predefined))
    return _ablation(_MEASUREMENT_ABLATION_STEPS, measurements=predefined + learned)


_LOCAL_OPERATOR_ONLY = {"global_operator": False, "feedback": False}
_LONG_HORIZON_ROWS = {
    **_LAST_VALUE,
    "KNF": _knf(),
    "DLinear": _rival_network(baselines.dlinear),
    "TiDE": _rival_network(baselines.tide),
}

EXPERIMENTS = {
    "m4-weekly": Experiment(
        partial(tasks.m4, "Weekly"), _competition_rows() | _paper_ensemble("m4-weekly")
    ),
    "m4-hourly": Experiment(
        partial(tasks.m4, "Hourly"),
        _competition_rows(segment_length=24) | _paper_ensemble("m4-hourly"),
    ),
    "m4-yearly": Experiment(
        partial(tasks.m4, "Yearly"), _competition_rows() | _paper_ensemble("m4-yearly")
    ),
    "m3-monthly": Experiment(partial(tasks.m3, "monthly", False), _competition_rows() | _THETA),
    **{
        f"m3-{name}-alone": Experiment(
            partial(tasks.m3, name, True),
            {**_LAST_VALUE, **_THETA, "KNF": Row(knf.per_series, seeds=1)},
        )
        for name in ("monthly", "quarterly", "yearly")
    },
    **{
        f"m4-{name.lower()}": Experiment(
            partial(tasks.m4, name), {**_LAST_VALUE, **_THETA, "KNF": _knf()}
        )
        for name in ("Daily", "Monthly", "Quarterly")
    },
    "nba": Experiment(
        tasks.nba,
        {
            **_LAST_VALUE,
            "Last velocity": Row(classical.last_velocity, seeds=1),
            **_paper_baselines("nba"),
        },
    ),
    "crypto": Experiment(
        tasks.crypto,
        {**_LAST_VALUE, "Zero": Row(classical.zero, seeds=1), **_paper_baselines("crypto")},
    ),
    "etth2": Experiment(partial(tasks.long_horizon, "ETTh2"), _LONG_HORIZON_ROWS),
    "exchange": Experiment(partial(tasks.long_horizon, "exchange_rate"), _LONG_HORIZON_ROWS),
    "components": Experiment(
        partial(tasks.m4, "Weekly"),
        {
            "Learned measurements": _ablation(
                scaling="none", measurements=["x"] * 31, **_LOCAL_OPERATOR_ONLY
            ),
            "Predefined measurements": _ablation(scaling="none", **_LOCAL_OPERATOR_ONLY),
            "+ RevIN": _ablation(**_LOCAL_OPERATOR_ONLY),
            "+ global operator": _ablation(feedback=False),
            "+ feedback": _ablation(),
        },
    ),
    # The labels are the paper's: P, E and S count polynomials, exponentials and sines.
    "measurements": Experiment(
        partial(tasks.m4, "Yearly"),
        {
            "G and P1": _measurement_ablation(),
            **{f"P{n}": _measurement_ablation(n) for n in (2, 3)},
            **{f"P2+E{n}": _measurement_ablation(2, n) for n in (1, 2, 3)},
            **{f"P2+E1+S{n}": _measurement_ablation(2, 1, n) for n in (1, 2, 3, 4)},
        },
    ),
}
