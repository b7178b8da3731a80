import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.metrics import mae as darts_mae
from darts.models import NaiveEnsembleModel, NaiveSeasonal, RegressionEnsembleModel
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFModel
from tests.helpers import SILENT, forecaster, mae, model, wave

VALUES = pd.Series(wave(150, slope=0), pd.date_range("2010-01-01", periods=150, freq="MS"))
SERIES = TimeSeries.from_series(VALUES)
NOISE = 0.15  # the best possible error is 0.08, and the last value's about 0.8


def test_it_is_picked_as_in_sktime_and_again_after_a_reset():
    fitted, other = model(None, training="none"), forecaster(None, training="none").fit(VALUES)
    forecast = fitted.fit(SERIES).predict(5).values().ravel()
    assert fitted.input_chunk_length == other.input_chunk_length_ == 150
    np.testing.assert_allclose(forecast, other.predict(range(1, 6)), rtol=1e-5)
    fitted.reset_model()
    assert fitted.fit(SERIES[:40]).input_chunk_length == 40


@pytest.mark.parametrize("retrain", [True, False])
def test_a_backtest_needs_no_start(retrain):
    subject = model(None, training="none")
    subject = subject if retrain else subject.fit(SERIES[:60])
    options = {"forecast_horizon": 3, "stride": 12, "metric": darts_mae, "retrain": retrain}
    assert subject.backtest(SERIES, **options) < NOISE


def test_a_grid_search_may_try_it_beside_a_lookback():
    grid = {"input_chunk_length": [None, 4], "training": ["none"], "pl_trainer_kwargs": [SILENT]}
    _, chosen, error = KNFModel.gridsearch(
        grid, SERIES[:-12], val_series=SERIES[-12:], metric=darts_mae
    )
    assert chosen["input_chunk_length"] is None and error < NOISE


@pytest.mark.parametrize("horizon", [None, 6])
@pytest.mark.parametrize(
    "combine", [NaiveEnsembleModel, lambda models: RegressionEnsembleModel(models, 40)]
)
def test_ensembles_take_it(combine, horizon):
    ensemble = combine([model(None, horizon, max_steps=2), NaiveSeasonal(12)])
    ensemble.fit(SERIES[:-6])
    assert mae(VALUES[-6:], ensemble.predict(6).values()) < 2 * NOISE


def test_it_is_saved_and_its_weights_load_into_a_model_without_one():
    encoders = {"add_encoders": {"cyclic": {"future": ["month"]}}, "max_steps": 2}
    fitted = model(None, **encoders).fit(SERIES[:50])
    fitted.save("model.pt")
    other = model(None, **encoders)
    other.load_weights("model.pt")
    for loaded in (KNFModel.load("model.pt"), other):
        assert loaded.input_chunk_length == 50
        assert loaded.predict(30, SERIES[:50]) == fitted.predict(30)


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: NaiveEnsembleModel([one])])
def test_a_backtest_gives_quantiles_before_the_chunk_is_picked(wrap):
    def new():
        return model(None, training="none", likelihood=QuantileRegression([0.1, 0.5, 0.9]))

    options = {"predict_likelihood_parameters": True}
    found = wrap(new()).historical_forecasts(SERIES, start=144, forecast_horizon=6, **options)
    expected = new().fit(SERIES[:144]).predict(6, **options)
    np.testing.assert_allclose(found.values(), expected.values()[-1:], rtol=1e-5)


def test_the_chunk_picked_for_a_long_series_does_not_refuse_a_short_one_after_it():
    forecasts = model(None, training="none").historical_forecasts(
        [SERIES, SERIES[:20]], start=-1, start_format="position"
    )
    assert [one.start_time() for one in forecasts] == list(VALUES.index[[149, 19]])


@pytest.mark.parametrize("lookback", [None, 24])
@pytest.mark.parametrize("retrain", [True, False])
def test_future_covariates_need_only_cover_the_horizon(lookback, retrain):
    fitted = model(lookback, training="none").fit(SERIES, future_covariates=SERIES)
    forecasts = fitted.historical_forecasts(
        SERIES, future_covariates=SERIES, start=146, forecast_horizon=3, retrain=retrain
    )
    assert list(forecasts.time_index) == list(VALUES.index[148:])
