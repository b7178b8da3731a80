"""The timings: what each row runs and records. No test asserts a time."""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.benchmark import speed
from knf_forecast.benchmark.__main__ import main
from knf_forecast.benchmark.speed import estimators, long_tables, meter


def test_the_scores_are_those_of_a_seasonal_naive_forecast_worked_out_by_hand(monkeypatch):
    def seasonal_naive(table):
        last = table[table["ds"] > table["ds"].max() - pd.Timedelta(days=14)]
        ahead = last.assign(ds=last["ds"] + pd.Timedelta(days=14), lo=last["y"] - 2, hi=np.inf)
        return ahead.sample(frac=1, random_state=0)

    monkeypatch.setattr(long_tables, "_BATCH_SERIES", 20)
    counts = np.concatenate([long_tables._draw_counts(first, 30) for first in (0, 20)])
    changes = counts[:, 200:] - counts[:, 186:200]
    scores = meter.measure(partial(long_tables.forecast_table, lambda: seasonal_naive, 30))
    assert np.isclose(scores["MAE"], abs(changes).mean())
    assert np.isclose(scores["80% cover"], (changes >= -2).mean())


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_panel_with_covariates_is_fitted_and_forecast_in_each_framework(framework):
    job = partial(estimators.fit_random_walks, framework, series=2, length=70, covariates=2)
    columns = {"fit (s)", "predict (s)", "processor seconds", "peak memory (GB)"}
    assert set(meter.measure(job)) == columns


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_a_chosen_row_runs_in_a_process_whose_memory_is_its_own(monkeypatch):
    # `len` is a job that does nothing, and that a new process can import.
    jobs = {("small", "Peer"): len, ("small", "KNF"): None, ("large", "Peer"): None}
    monkeypatch.setattr(speed, "tables", lambda folder: {"toy": jobs})
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setattr(torch, "set_num_threads", lambda threads: None)
    main(["speed", "--rows", "small", "--models", "Peer"])
    rows = json.loads(Path("results/speed-toy.json").read_text())["rows"]
    assert list(rows) == ["small: Peer"]
    assert 0 < rows["small: Peer"]["0"]["peak memory (GB)"] < meter.peak_gigabytes() / 2
