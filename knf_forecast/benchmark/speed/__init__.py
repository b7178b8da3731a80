"""Measure time and memory, beside other libraries. Run nothing else meanwhile.

Each row runs in a new process, so that its peak memory is its own. That memory includes the data
and the libraries, but the time includes neither making the one nor importing the other. A job
imports what it needs itself, so that a peer's process holds no torch.
"""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from knf_forecast.benchmark.speed import estimators, long_tables
from knf_forecast.benchmark.speed.meter import Job, in_new_process

if TYPE_CHECKING:
    from knf_forecast.benchmark.results import Results
    from knf_forecast.benchmark.runner import Options

# The arguments of `fit_random_walks` in each row of the table of growth.
_SIZES: dict[str, dict[str, Any]] = {
    "1,000 series of 200 points, horizon 12": {},
    "10 times the series": {"series": 10_000},
    "100 times the series": {"series": 100_000},
    "10 times the length": {"length": 2000},
    "10 times the channels": {"channels": 10},
    "10 times the horizon": {"horizon": 120},
    "3 covariates": {"covariates": 3},
    "30 covariates": {"covariates": 30},
    "300 covariates, one series of 2,000 points": {"series": 1, "length": 2000, "covariates": 300},
}


def tables(folder: Path | None) -> dict[str, dict[tuple[str, str], Job]]:
    """Return the jobs of each table, by their case and their model."""
    in_memory, on_dask = long_tables.forecast_table, long_tables.forecast_on_dask
    table: dict[tuple[str, str], Job] = {}
    for series in (1000, 10_000, 100_000):
        case = f"{series:,} series"
        table[case, "KNF"] = partial(in_memory, long_tables.knf_defaults, series)
        table[case, "mlforecast"] = partial(in_memory, long_tables.mlforecast, series)
        if series == 1000:  # It would take hours on the larger tables.
            table[case, "AutoETS"] = partial(in_memory, long_tables.auto_ets, series)
    table["100,000 series", "KNF on Dask"] = partial(on_dask, 100_000, 1)
    table["100,000 series", "KNF on Dask, with a shuffle"] = partial(on_dask, 100_000, 2)
    table["1,000,000 series", "KNF on Dask"] = partial(on_dask, 1_000_000, 1)

    m4_weekly = partial(estimators.train_on_m4_weekly, folder)
    training: dict[tuple[str, str], Job] = {("default fit", "KNF"): partial(m4_weekly, "KNF")}
    for steps, seconds in ((25, 1), (100, 5), (400, 15), (1600, 60)):
        training[f"{steps:,} steps", "KNF"] = partial(m4_weekly, "KNF", max_steps=steps)
        for name in estimators.NETWORKS:
            training[f"{seconds} s", name] = partial(m4_weekly, name, seconds=seconds)

    jobs: dict[tuple[str, str], Job] = {
        ("refit at 50 origins", "KNF"): estimators.refit_at_50_origins,
        ("a month of minutes", "KNF"): estimators.fit_a_month_of_minutes,
    }
    for name in ("KNF", *estimators.NETWORKS):
        jobs["10,000 origins, 20,000 series", name] = partial(estimators.backtest_and_predict, name)
    for rows in (1000, 10_000):
        for name in ("KNF", "Theta"):
            jobs[f"30 updates after {rows:,} rows", name] = partial(
                estimators.update_hourly, name, rows
            )

    growth: dict[tuple[str, str], Job] = {
        (case, f"KNF in {framework}"): partial(estimators.fit_random_walks, framework, **size)
        for framework in ("darts", "sktime")
        for case, size in _SIZES.items()
    }
    return {"table": table, "training": training, "jobs": jobs, "growth": growth}


def run_speed(options: "Options") -> list["Results"]:
    """Make the chosen measurements, and return the result file of each table."""
    import torch

    from knf_forecast.benchmark.results import Results
    from knf_forecast.benchmark.runner import Run, chosen, make_runs

    by_table = tables(options.data)
    rows = [row for jobs in by_table.values() for row in jobs]
    cases = chosen(options.rows, (case for case, _ in rows), "speed has no row")
    chosen(options.models, (model for _, model in rows), "speed has no model")
    threads = torch.get_num_threads()
    # The new processes inherit this, and torch and LightGBM both follow it.
    os.environ["OMP_NUM_THREADS"] = str(threads)
    written = []
    for name, jobs in by_table.items():
        results = Results(options.out, f"speed-{name}")
        results.start({"threads": threads}, order=[f"{case}: {model}" for case, model in jobs])
        runs = [
            Run(f"{case}: {model}", model, partial(in_new_process, job))
            for (case, model), job in jobs.items()
            if case in cases
        ]
        make_runs(runs, results, options)
        written.append(results)
    return written
