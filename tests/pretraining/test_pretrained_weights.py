"""The weights that ship with the package: their files, their forecasts, and their tuning."""

import json

import numpy as np
import pytest
import torch
from darts.metrics import mae as darts_mae
from sktime.datasets import load_airline

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.persistence.pretrained import PRETRAINED_PATH, pretrained_network
from tests.helpers import mae, model, network_of, sawtooth, ts, wave, weights

TIME = np.arange(96)
WEEK = 100 * np.array([1, 0.9, 0.95, 1, 1.2, 1.5, 0.7])[np.arange(103) % 7]
SALES = WEEK[:96] + np.random.default_rng(0).normal(0, 3, (20, 96))


@torch.no_grad()
def next_week(rows):
    found = pretrained_network()(torch.tensor(rows), 7, (7, 1), torch.ones(20, 1, dtype=bool))
    return (found.centre + found.unit * found.scaled).median(-1).values.numpy()


def test_the_shipped_files_are_under_five_megabytes():
    files = [PRETRAINED_PATH, PRETRAINED_PATH.with_suffix(".safetensors")]
    assert sum(file.stat().st_size for file in files) < 5e6


def test_the_shipped_files_record_their_run_and_are_of_the_default_sizes():
    record = json.loads(PRETRAINED_PATH.read_text())
    assert isinstance(record["seed"], int) and record["steps"] > 0
    assert pretrained_network().config == NetworkConfig()


@pytest.mark.parametrize("spike", [[], [40], [40, 41], [95]], ids=str)
def test_a_spike_does_not_reach_the_forecast(spike):
    assert abs(next_week(SALES + 1000 * np.isin(TIME, spike)) / WEEK[96:] - 1).mean() < 0.1


@pytest.mark.parametrize(("factor", "added"), [(0.2, 0), (4, 0), (1, 500)])
def test_the_season_goes_on_at_the_level_after_a_shift(factor, added):
    forecast = next_week(np.where(TIME >= 60, factor * SALES + added, SALES))
    assert abs(forecast / (factor * WEEK[96:] + added) - 1).mean() < 0.1


@pytest.mark.parametrize(("lookback", "period"), [(23, 5), (97, 17), (400, 131), (700, 24)])
def test_untrained_it_repeats_a_sharp_pattern_of_any_period(lookback, period):
    pattern = np.random.default_rng(0).standard_normal(period)
    series = np.tile(pattern, 200)[: lookback + 30]
    forecast = model(lookback, 30, training="none").fit(ts(series[:-30])).predict(30)
    assert mae(series[-30:], forecast.values()) < 0.2 * pattern.std()


def test_untrained_it_beats_seasonal_naive_on_the_airline_holdout():
    series = load_airline().to_numpy()
    forecast = model(72, 24, training="none").fit(ts(series[:-24])).predict(24).values().ravel()
    assert mae(series[-24:], forecast) < 0.8 * mae(series[-24:], np.tile(series[-36:-24], 2))


@pytest.mark.usefixtures("gradients_only")
def test_a_default_fit_on_a_long_series_improves_on_the_pretrained_weights():
    series = ts(sawtooth(8200))
    options = {"start": 8100, "forecast_horizon": 4, "retrain": False, "metric": darts_mae}
    fitted, untrained = (
        model(8, 4, training=mode).fit(series[:8100]).backtest(series, **options)
        for mode in ("auto", "none")
    )
    assert fitted < 0.9 * untrained


@pytest.mark.usefixtures("gradients_only")
def test_a_default_fit_on_little_data_leaves_the_weights_alone_unless_asked():
    series = ts(wave(1500))
    start = weights(model(training="none").fit(series))
    assert np.array_equal(weights(model().fit(series)), start)
    assert not np.array_equal(weights(model(max_steps=1).fit(series)), start)


def test_a_shape_that_the_weights_do_not_fit_trains_from_scratch_and_says_so():
    with pytest.warns(UserWarning, match="hidden_size.*from scratch"):
        model(architecture={"hidden_size": 8}, max_steps=2).fit(ts(wave()))
    with pytest.raises(ValueError, match="needs the pretrained weights"):
        model(preset="paper", training="none")


@pytest.mark.usefixtures("gradients_only")
@pytest.mark.parametrize("training", ["auto", "none"])
def test_members_differ_once_tuned_and_the_forecast_is_their_mean(training):
    series = wave(noise=0.5)
    effort = {"max_steps": 3, "optimizer_kwargs": {"lr": 1e-3}} if training == "auto" else {}
    fitted = model(ensemble_size=3, training=training, **effort).fit(ts(series))
    batch = Batch(torch.tensor(series[-24:]).view(1, -1, 1))
    forecasts = [network_of(fitted).member_forecast(index, batch, 12) for index in range(3)]
    each = np.array([one.point.detach().ravel() for one in forecasts])
    differences = [mae(each[index], each[index - 1]) for index in range(3)]
    assert min(differences) > 1e-3 if training == "auto" else max(differences) == 0
    np.testing.assert_allclose(fitted.predict(12).values().ravel(), each.mean(0))
