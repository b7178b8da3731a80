"""The protocol of the wide, shift and stress suites, and how their runs are recorded."""

import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from knf_forecast import KNFForecaster
from knf_forecast.benchmark import suites, tasks
from knf_forecast.benchmark.__main__ import main
from knf_forecast.benchmark.datasets.index import IndexEntry
from knf_forecast.benchmark.models import boosting, knf, pretrained
from knf_forecast.benchmark.protocol import Task
from knf_forecast.benchmark.results import Results

ENTRY = {"freq": "D", "horizon": 2, "windows": 2, "season": 1}


def write_sets(**kinds):
    """Write a ramp from 0 to 19 for each name."""
    Path("wide").mkdir()
    table = pd.DataFrame({"id": 1, "time": pd.date_range("2024", periods=20), "y": range(20)})
    for name in kinds:
        table.to_csv(f"wide/{name}.csv", index=False)
    index = {name: ENTRY | {"kind": kind} for name, kind in kinds.items()}
    Path("wide/index.json").write_text(json.dumps(index))


def rows(name):
    return {row: runs["0"] for row, runs in Results(Path("results"), name).read()["rows"].items()}


def folds(*columns, horizon, count, **fields):
    """Return the task of one series with these columns."""
    return Task([np.column_stack(columns)], horizon, "mase", folds=count, **fields).tiled()


@pytest.fixture
def misses():
    return {
        "KNF": 1,
        "KNF, no training": 2,
        "Chronos-2": 4,
        "TimesFM-2.5": 5,
        "Preset": 8,
        "Preset, no feedback": 10,
    }


@pytest.fixture
def calls(monkeypatch, misses):
    """Replace the models in `misses` by ones that miss by so much, and record what they get."""
    seen = []

    def miss(name, task, seed):
        seen.append((name, task.series[0][:, 0].tolist()))
        return task.truth[..., None] + misses[name] + np.linspace(-2.5, 2.5, 9)

    def with_stand_ins(define, folder):
        suite = define(folder)
        stand_ins = {name: partial(miss, name) for name in suite.models if name in misses}
        return replace(suite, models=suite.models | stand_ins)

    for name in ("shift", "stress"):
        monkeypatch.setitem(suites.SUITES, name, partial(with_stand_ins, suites.SUITES[name]))
    return seen


def test_shift_runs_the_sets_of_its_kind_and_compares_every_score(calls, capsys):
    write_sets(steady="plain", lockdown="shift")
    main(["shift", "--data", "."])
    assert list(rows("shift")) == ["lockdown"] and rows("shift")["lockdown"]["Chronos-2"] == 4
    summary = rows("shift-summary")
    assert [row["geometric mean"] for row in summary.values()] == [0.5, 0.25, 0.2]
    levels = np.arange(1, 10) / 10
    ours, theirs = (
        np.maximum(-levels * miss, (1 - levels) * miss).mean()
        for miss in (error + np.linspace(-2.5, 2.5, 9) for error in (1, 4))
    )
    chronos = summary["over Chronos-2"]
    assert chronos["wQL ratio"] == pytest.approx(ours / theirs, rel=1e-4)
    assert (chronos["80% cover"], chronos["rival's 80% cover"]) == (1, 0)
    assert "| lockdown | 1.000 | 2.000 | 4.000 |" in capsys.readouterr().out
    assert {label: row["geometric mean"] for label, row in rows("shift-feedback").items()} == {
        "Preset over Preset, no feedback": 0.8,
        "over Preset": 0.125,
    }


@pytest.mark.parametrize(("model", "extra"), [("Chronos-2", "chronos"), ("TimesFM-2.5", "timesfm")])
def test_a_model_without_its_extra_is_named_and_the_next_call_adds_only_that(
    model, extra, calls, misses, monkeypatch, capsys
):
    write_sets(lockdown="shift")
    monkeypatch.setitem(sys.modules, extra, None)
    del misses[model]
    main(["shift", "--data", "."])
    assert f"`{extra}` extra" in capsys.readouterr().out
    assert f"over {model}" not in rows("shift-summary")
    calls.clear()
    misses[model] = 4
    main(["shift", "--data", "."])
    assert [name for name, _ in calls] == [model]
    assert rows("shift-summary")[f"over {model}"]["geometric mean"] == 0.25


def test_a_rerun_replaces_the_stored_scores_of_the_default_and_sums_up_again(calls, misses):
    write_sets(lockdown="shift", strike="shift")
    main(["shift", "--data", ".", "--rows", "lockdown"])
    before = rows("shift")["lockdown"]
    misses |= {name: 2 * miss for name, miss in misses.items()}
    main(["shift", "--data", ".", "--rerun"])
    after = rows("shift")["lockdown"]
    replaced = [name for name in misses if after[name] != before[name]]
    assert replaced == ["KNF", "KNF, no training"] and "strike" not in rows("shift")
    assert rows("shift-summary")["over Chronos-2"]["geometric mean"] == 0.5


@pytest.mark.parametrize(("flags", "origin"), [([], 16), (["--validate"], 12)])
def test_stress_changes_the_target_from_the_first_origin_on(calls, flags, origin):
    write_sets(epf_de="known")
    main(["stress", "--data", ".", "--rows", "epf_de", "--models", "KNF", "Chronos-2", *flags])
    after = origin + np.arange(4)
    expected = [[*range(origin), *test] for test in (after, after / 4, after * 3, after - 3)]
    assert [target for name, target in calls if name == "KNF"] == expected
    summary = rows("stress-validation-summary" if flags else "stress-summary")
    changes = ["no change", "collapse", "boom", "late"]
    assert list(summary) == [f"over Chronos-2, {change}" for change in changes]
    assert {row["sets"] for row in summary.values()} == {1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["shift"], 'no set of the kind "shift".*benchmark data'),
        (["stress"], "does not list bike_daily.*benchmark data"),
        (["dynamics"], "double_pendulum.csv is needed.*benchmark data"),
        (["wide", "--models", "Chronos-2"], "wide has no model 'Chronos-2'"),
        (["wide", "--rows", "other"], "wide has no set 'other'"),
    ],
)
def test_a_suite_says_what_it_lacks(arguments, message):
    write_sets(steady="plain")
    with pytest.raises(SystemExit, match=message):
        main([*arguments, "--data", "."])


def test_gaps_are_left_out_and_each_fold_counts_once_in_mase_and_cover():
    target = [0, 2, 4, 6, 8, 10, np.nan, 14, np.nan, np.nan]
    data = folds(target, horizon=2, count=3)
    scores = data.score(np.broadcast_to(np.linspace(7, 11, 9), (3, 2, 1, 9)))
    assert scores["MASE"] == pytest.approx((1 / 2 + 5 / 2) / 2)
    assert scores["80% cover"] == (1 + 0) / 2


def test_a_model_is_shown_only_the_folds_that_it_has_forecast(monkeypatch):
    updates = []

    class Watched(KNFForecaster):
        def update(self, y, X=None, update_params=True):
            updates.append(y[0].tolist())
            return super().update(y, X, update_params=False)

    monkeypatch.setattr(knf, "KNFForecaster", lambda **o: Watched(training="none", **o))
    forecast = knf.in_sktime(folds(np.arange(40.0), horizon=2, count=3))
    assert updates == [[34, 35], [36, 37]]
    np.testing.assert_allclose(forecast[..., 4].ravel(), np.arange(34, 40), atol=0.9)


def test_changes_share_one_fit_which_sees_that_an_effect_has_died(monkeypatch):
    rng = np.random.default_rng(0)
    offer = (rng.random(400) < 0.3).astype(float)
    noise = rng.standard_normal(400)

    def offer_lasting(rows):
        target = 10 * offer * (np.arange(400) < rows) + noise
        return folds(target, offer, horizon=10, count=10, known=1)

    fitted_lengths = []
    fit = KNFForecaster.fit

    def counted_fit(self, y, *rest):
        fitted_lengths.append(len(y))
        return fit(self, y, *rest)

    monkeypatch.setattr(KNFForecaster, "fit", counted_fit)
    fits = {}
    dead = offer_lasting(300)
    error = dead.score(knf.in_sktime(dead, fits=fits))["MASE"]
    knf.in_sktime(offer_lasting(400), fits=fits)
    assert fitted_lengths == [300]
    knf.in_sktime(offer_lasting(299).validation(), fits=fits)
    assert fitted_lengths == [300, 200]
    assert error < 0.6 * dead.score(10 * offer[300:].reshape(10, 10, 1))["MASE"]


@pytest.fixture(scope="module")
def led(tmp_path_factory):
    """A target that repeats its past covariate two steps later, so only that can forecast it."""
    folder = tmp_path_factory.mktemp("led")
    noise = np.random.default_rng(0).standard_normal(302)
    table = {"id": 1, "time": range(300), "y": noise[:-2], "lead": noise[2:]}
    pd.DataFrame(table).to_csv(folder / "led.csv", index=False)
    return tasks.wide_set(folder, "led", IndexEntry(None, 2, 5, 1, past_covariates=["lead"]))


@pytest.mark.parametrize("model", [knf.in_sktime, boosting.lightgbm])
def test_past_covariates_are_used_but_never_read_after_the_origin(model, led, monkeypatch):
    monkeypatch.setattr(boosting, "_TRAINING_ROWS", 1000)
    table = led.series[0].copy()
    table[-2:] = 1e6
    forecast = model(replace(led, series=[table]))
    assert led.score(forecast)["MASE"] < 0.4 * led.score(np.zeros((5, 2, 1)))["MASE"]


def test_past_covariates_are_dropped_for_the_untrained_model(led):
    assert knf.untrained(led).shape == (5, 2, 1, 9)


def test_chronos_gets_the_newest_history_and_only_known_covariates_beyond_it(monkeypatch):
    requests = []

    def predict_quantiles(inputs, prediction_length, quantile_levels, batch_size):
        requests.extend(inputs)
        shape = (1, prediction_length, len(quantile_levels))
        return [np.full(shape, request["target"][-1]) for request in inputs], None

    pipeline = SimpleNamespace(predict_quantiles=predict_quantiles)
    monkeypatch.setattr(pretrained, "_load_chronos2", lambda: pipeline)
    time = np.arange(1100.0)
    series = [np.c_[sign * time, time, time] for sign in (1, -1)]
    forecast = pretrained.chronos2(Task(series, 3, "mase", folds=2, known=1).tiled())
    assert forecast[:, 0, 0, 0].tolist() == [1093, -1093, 1096, -1096]
    history = list(range(70, 1094))
    first = requests[0]
    assert first["target"].tolist() == history
    past, future = (
        {name: values.tolist() for name, values in first[part].items()}
        for part in ("past_covariates", "future_covariates")
    )
    assert past == {"1": history, "2": history} and future == {"2": [1094, 1095, 1096]}


def test_timesfm_gets_the_same_history_and_its_mean_is_not_taken_for_a_decile(monkeypatch):
    histories = []

    def forecast(horizon, inputs):
        histories.extend(inputs)
        return None, np.broadcast_to(np.arange(10.0), (len(inputs), horizon, 10))

    model = SimpleNamespace(compile=lambda settings: None, forecast=forecast)
    monkeypatch.setitem(sys.modules, "timesfm", SimpleNamespace(ForecastConfig=dict))
    monkeypatch.setattr(pretrained, "_load_timesfm", lambda library: model)
    deciles = pretrained.timesfm(folds(np.arange(1100.0), horizon=3, count=2))
    assert [one.tolist() for one in histories] == [list(range(70, 1094)), list(range(73, 1097))]
    assert deciles.shape == (2, 3, 1, 9) and deciles[0, 0, 0].tolist() == list(range(1, 10))
