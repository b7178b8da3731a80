"""Forecasts under an `output_chunk_shift`, and beyond the output chunk."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset
from darts.utils.likelihood_models import QuantileRegression

from tests.helpers import mae, model, ts, wave

# The series is 30 higher one step after each flag.
FLAG = 1.0 * (np.random.default_rng(0).random(430) < 0.2)
VALUES = 100 + 30 * np.r_[0, FLAG[:-1]] + np.random.default_rng(1).standard_normal(430)
SERIES = ts(VALUES[:400])


@pytest.fixture(scope="module")
def shifted():
    return model(12, 2, output_chunk_shift=3, max_steps=8).fit(SERIES, future_covariates=ts(FLAG))


def test_any_number_of_steps_follows_the_covariates_after_a_shift(shifted):
    forecast = shifted.predict(20)
    assert forecast.start_time() == 403 and mae(VALUES[403:423], forecast.values()) < 2
    assert shifted.output_chunk_length == 2


@pytest.mark.parametrize("batched", [True, False])
def test_a_backtest_reads_the_covariates_inside_the_shift(shifted, batched):
    forecasts = shifted.historical_forecasts(
        ts(VALUES[:428]), None, ts(FLAG), start=400, retrain=False, enable_optimization=batched
    )
    assert VALUES[403:428].max() > 120 and mae(VALUES[403:428], forecasts.values()) < 2


def test_darts_own_dataset_warns_that_it_skips_them(shifted):
    dataset = SequentialTorchInferenceDataset(
        SERIES,
        None,
        ts(FLAG),
        1,
        input_chunk_length=12,
        output_chunk_length=2,
        output_chunk_shift=3,
    )
    with pytest.warns(UserWarning, match="inside the `output_chunk_shift`"):
        (forecast,) = shifted.predict_from_dataset(1, dataset)
    unknown = np.where(np.isin(np.arange(430), [400, 401, 402]), np.nan, FLAG)
    expected = shifted.predict(1, future_covariates=ts(unknown))
    np.testing.assert_allclose(forecast.values(), expected.values(), atol=1e-4)


def test_quantiles_and_encoders_reach_beyond_a_shifted_chunk():
    series = TimeSeries(pd.date_range("2020-01-01", periods=60), wave(60))
    options = {"training": "none", "likelihood": QuantileRegression([0.1, 0.5, 0.9])}
    options["add_encoders"] = {"cyclic": {"future": ["month"], "past": ["month"]}}
    fitted = model(24, 2, output_chunk_shift=3, **options).fit(series[:48])
    forecast = fitted.predict(9, predict_likelihood_parameters=True)
    backtest = fitted.historical_forecasts(
        series, start=48, forecast_horizon=9, retrain=False, predict_likelihood_parameters=True
    )
    assert mae(series.values()[51:], forecast.values()[:, 1]) < 0.3
    np.testing.assert_allclose(backtest.values(), forecast.values()[-1:], rtol=1e-5)


def test_a_roll_size_beyond_the_chunk_is_refused(shifted):
    with pytest.raises(ValueError, match="roll_size"):
        shifted.predict(9, roll_size=3)
