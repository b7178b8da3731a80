from unittest.mock import patch

import numpy as np
import pytest
from darts.dataprocessing.transformers import Scaler
from darts.metrics import mae as darts_mae
from darts.models import LinearRegressionModel, NaiveEnsembleModel, NaiveSeasonal, NLinearModel

from knf_forecast import KNFModel
from tests.helpers import SILENT, model, sawtooth, ts, wave


@pytest.fixture(scope="module")
def fitted():
    return model(24, 6).fit(ts(wave()))


@pytest.mark.parametrize(
    "options", [{"forecast_horizon": 9, "stride": 11}, {"start": 5, "stride": 20}]
)
def test_the_batched_backtest_agrees_with_the_slow_one(fitted, options):
    values = wave()
    values[40:70] = np.nan
    fast, slow = (
        fitted.historical_forecasts(ts(values), retrain=False, enable_optimization=flag, **options)
        for flag in (True, False)
    )
    assert fast.time_index.equals(slow.time_index)
    assert fast.start_time() == options.get("start", 24 + 8)
    np.testing.assert_allclose(fast.values(), slow.values(), atol=1e-4)


def test_a_backtest_of_a_series_shorter_than_the_lookback_starts_at_its_middle(fitted):
    assert fitted.historical_forecasts(ts(wave(20)), retrain=False).start_time() == 10


def test_a_backtest_starts_a_lookback_after_leading_nan(fitted):
    series = ts(np.r_[np.full(30, np.nan), wave(60)])
    assert fitted.historical_forecasts(series, retrain=False).start_time() == 30 + 24


def test_backtest_and_residuals_are_those_of_the_forecasts(fitted):
    series = ts(wave(seed=1))
    errors = series.values()[24:] - fitted.historical_forecasts(series, retrain=False).values()
    np.testing.assert_allclose(fitted.residuals(series, retrain=False).values(), errors)
    assert fitted.backtest(series, retrain=False, metric=darts_mae) == pytest.approx(
        abs(errors).mean()
    )


@pytest.mark.slow
def test_a_retraining_backtest_learns_from_each_origins_past():
    def error(**options):
        folds = {"start": 150, "stride": 25, "forecast_horizon": 4, "last_points_only": False}
        return model(8, 4, **options).backtest(ts(sawtooth(200)), metric=darts_mae, **folds)

    learned = error(n_epochs=10, optimizer_kwargs={"lr": 3e-3})
    assert learned < 0.5 * error(training="none")


def test_a_retraining_backtest_beats_the_last_value():
    assert model().backtest(ts(wave()), forecast_horizon=6, stride=30, metric=darts_mae) < 0.3


def test_a_retraining_backtest_keeps_its_start_for_every_series():
    forecasts = model(24, 2, training="none").historical_forecasts(
        [ts(wave(30))] * 2, start=10, stride=9
    )
    assert [forecast.start_time() for forecast in forecasts] == [10, 10]


@pytest.mark.parametrize(
    "options",
    [{"retrain": False}, {"retrain": False, "enable_optimization": False}, {"retrain": True}],
)
@pytest.mark.parametrize("scaled", [False, True])
def test_each_series_of_a_list_is_backtested_as_it_is_alone(options, scaled):
    series = [ts(wave(60)), ts(9 * wave(16)), ts(np.r_[np.full(70, np.nan), 50 * wave(60)])]
    fitted = model(24, 2, training="none").fit(series[0])

    def forecasts(given):
        scalers = {"data_transformers": {"series": Scaler().fit(given)}} if scaled else {}
        return fitted.historical_forecasts(given, stride=20, **options, **scalers)

    together = forecasts(series)
    assert [forecast.start_time() for forecast in together] == [24, 8, 94]
    for one, forecast in zip(series, together, strict=True):
        np.testing.assert_allclose(forecast.values(), forecasts(one).values(), rtol=1e-5)


def test_a_backtests_validation_series_has_its_whole_lookback():
    lengths, fit = [], KNFModel.fit

    def spy(self, series, val_series=None, **kwargs):
        lengths.append(len(val_series))
        return fit(self, series, val_series=val_series, **kwargs)

    with patch.object(KNFModel, "fit", spy):
        model(48, 6, n_epochs=1).historical_forecasts(
            ts(wave(200)), start=180, val_length=12, forecast_horizon=6, stride=99
        )
    assert lengths == [48 + 12]


def test_past_covariates_need_not_pass_the_last_origin():
    series, past = ts(wave(60)), ts(wave(60, seed=1))
    fitted = model(24, 2, training="none").fit(series, past)
    options = {"start": 58, "forecast_horizon": 7, "overlap_end": True, "last_points_only": False}
    forecasts = fitted.historical_forecasts(series, past, retrain=False, **options)
    assert [forecast.start_time() for forecast in forecasts] == [58, 59, 60]
    np.testing.assert_allclose(forecasts[-1].values(), fitted.predict(7).values(), atol=1e-5)


def origins(subject, series, *covariates, **options):
    """Return the first step of each forecast of a backtest, for each series."""
    found = subject.historical_forecasts(series, *covariates, last_points_only=False, **options)
    return [[forecast.start_time() for forecast in forecasts] for forecasts in found]


@pytest.mark.parametrize(
    "options",
    [{}, {"train_length": 40}, {"train_length": 30, "val_length": 9}, {"apply_globally": True}],
    ids=["expanding", "sliding", "validated", "globally"],
)
def test_a_retraining_backtest_has_the_origins_of_a_darts_model_of_the_same_lengths(options):
    series = [ts(wave(90)), ts(wave(90, seed=1))[25:]]
    options = {"forecast_horizon": 3, "stride": 45, **options}
    theirs = origins(NLinearModel(24, 3, n_epochs=1, pl_trainer_kwargs=SILENT), series, **options)
    assert origins(model(24, 3, n_epochs=1), series, **options) == theirs


def test_a_backtest_begins_where_late_covariates_allow_and_reads_their_effect():
    price = np.random.default_rng(0).normal(10, 1, 160)
    sales, prices = ts(wave(160) - 5 * price), ts(price)[50:]
    fitted = model(24, 2).fit(sales[:120], future_covariates=prices)
    options = {"future_covariates": prices, "retrain": False, "show_warnings": False}
    assert fitted.historical_forecasts(sales, **options).start_time() == 50 + 24
    early = fitted.historical_forecasts(sales, start=0, **options)
    assert early.start_time() == 50 + 3 and darts_mae(sales, early[:21]) < 1
    with pytest.raises(ValueError, match="must cover 48 to 51"):
        fitted.predict(1, sales[:51])


@pytest.mark.parametrize("lookback", [None, 24])
def test_an_ensemble_has_the_origins_of_its_other_member_before_and_after_a_fit(lookback):
    series, known = ts(wave(60)), ts(wave(60, seed=1))
    options = {"start": 50, "forecast_horizon": 3, "show_warnings": False}
    members = [model(lookback), LinearRegressionModel(lags=7, lags_future_covariates=[0])]
    for member in members:
        member.fit(series[:50], future_covariates=known)
    average = NaiveEnsembleModel(members, train_forecasting_models=False)
    assert origins(average, [series], None, [known], retrain=False, **options) == [[*range(50, 58)]]
    ensemble = NaiveEnsembleModel([model(lookback, training="none"), NaiveSeasonal(12)])
    before = origins(ensemble, [series], stride=7, **options)
    assert origins(ensemble.fit(series), [series], stride=7, **options) == before == [[50, 57]]


@pytest.mark.parametrize(("lookback", "shift"), [(None, 0), (None, 4), (2, 4), (24, 1)])
def test_the_least_training_length_that_darts_is_told_is_the_true_one(lookback, shift):
    new = model(lookback, output_chunk_shift=shift)
    least = new.min_train_series_length
    with pytest.raises(ValueError, match=r"minimum is 3|too short"):
        new.fit(ts(wave(least - 1)))
    assert new.fit(ts(wave(least))).min_train_series_length == least
