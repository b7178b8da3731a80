import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from knf_forecast.benchmark import authors, search, summary
from knf_forecast.benchmark.experiments import EXPERIMENTS
from knf_forecast.benchmark.protocol import Task
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options
from knf_forecast.core.training import DivergenceError
from tests.helpers import wave

SERIES = [wave(66, 6, seed=seed)[:, None] for seed in range(4)]
TASK = Task(SERIES, 6, "smape", lookback=20).tiled()


def test_the_search_finds_the_best_settings_on_validation_data_and_resumes(monkeypatch):
    calls = []

    def forecast(task, seed, rate, layers, seconds):
        calls.append(len(task.train[0]))
        if rate < 1e-3:
            raise DivergenceError("a test")
        return task.truth + abs(np.log(rate / 3e-3)) + abs(layers - 5) + abs(seconds - 30) / 100

    toy = search.Contender(forecast, {"rate": 1e-3, "layers": 3})
    monkeypatch.setattr(search, "contenders", lambda task: {"toy": toy})
    for _ in range(2):
        search.run_search("waves", TASK, Path(), None)
    chosen = json.loads(Path("chosen.json").read_text())
    assert chosen == {"waves": {"toy": {"rate": 3e-3, "layers": 5, "seconds": 30}}}
    assert calls == [48] * 18


@pytest.mark.parametrize(("power", "seconds"), [(0.01, 90), (0.5, 270)])
def test_a_model_trains_for_longest_only_while_time_still_helps_much(monkeypatch, power, seconds):
    toy = search.Contender(lambda task, seed, **s: task.truth + s["seconds"] ** -power, {"leaf": 3})
    monkeypatch.setattr(search, "contenders", lambda task: {"toy": toy})
    search.run_search("waves", replace(TASK, metric="mse"), Path(), None)
    assert json.loads(Path("chosen.json").read_text())["waves"]["toy"]["seconds"] == seconds


def test_a_small_competition_is_validated_from_several_origins_within_its_training_part():
    line = np.r_[np.arange(60.0), np.full(6, np.nan)][:, None]
    cut = search.validation_task(Task([line], 6, "smape").tiled())
    assert [len(values) for values in cut.train] == [48]
    assert [len(values) for values in cut.contexts] == [48, 50, 52, 54]
    assert cut.truth[..., 0].tolist() == [list(range(at, at + 6)) for at in (48, 50, 52, 54)]


def test_every_searched_row_has_its_settings():
    for name, experiment in EXPERIMENTS.items():
        for row in experiment.rows.values():
            forecast = getattr(row.forecast, "args", ())[:1]
            for one in (row.forecast, *forecast):
                if getattr(one, "func", None) is search.searched:
                    assert one.args[0] == name and search.chosen_settings(*one.args)


def test_the_summary_takes_the_best_rival_that_is_not_knf():
    results = Results(Path(), "nba")
    for row, errors in {"KNF": [1, 2], "KNF, paper preset": [0.1], "A": [3], "B": [1, 1.5]}.items():
        for seed, error in enumerate(errors):
            results.add(row, seed, {"RMSE": error, "seconds": 9})
    assert summary.outcomes(Path()) == {"NBA": ("B", pytest.approx(1.2))}
    assert "| NBA | B | 1.20 | loss |" in summary.summary_table(Path())


def test_the_authors_trial_crosses_their_settings_with_their_loss_and_resumes(monkeypatch):
    runs = []

    def missing_by_lookback(task, seed, **settings):
        runs.append(settings)
        if settings["lookback"] == 63 and settings["loss_in_series_units"]:
            raise DivergenceError("The loss is NaN.")
        return task.truth + settings["lookback"] + settings["loss_in_series_units"]

    experiment = SimpleNamespace(load=lambda folder: replace(TASK, metric="rmse"))
    monkeypatch.setattr(authors, "EXPERIMENTS", defaultdict(lambda: experiment))
    monkeypatch.setattr(search, "paper_preset", missing_by_lookback)
    for _ in range(2):
        (results,) = authors.run_authors_trial(Options(None, Path()))
    assert len(runs) == 4 + 2 + 4 + 4
    assert results.scores("m4-weekly", 0)["their settings, our loss"] == pytest.approx(45)
    assert results.scores("nba", 0)["their settings, their loss"] == pytest.approx(22)
    assert list(results.scores("crypto", 0)) == [
        "our settings, our loss",
        "their settings, our loss",
    ]
