"""Validation, metrics and explanations, which darts runs through the Lightning module."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import torchmetrics
from darts import TimeSeries
from darts.explainability import ShapExplainer
from darts.utils.data import SequentialTorchInferenceDataset

from tests.helpers import model, ts, wave


@pytest.fixture(scope="module")
def weekly():
    days = pd.date_range("2024-01-01", periods=200)
    series = TimeSeries(days, wave(200, period=1, slope=0) + 5 * (days.weekday == 5))
    return model(4, 1, max_steps=8).fit(series)


def shap_total(fitted, series):
    explainer = ShapExplainer(fitted, series[-20:], test_stationarity=False)
    parts = explainer.explain_single(series, silent=True).get_shap_explanation_object()
    return parts.values.sum() + parts.base_values.sum()


def test_val_sample_weight_weighs_a_loss_fn_and_masks_the_metrics():
    held, weight = wave(30, seed=1), np.r_[np.ones(24), 1, 2, 3, 0.5, 0, 0]
    held[-2:] += 50
    options = {"loss_fn": torch.nn.MSELoss(), "torch_metrics": torchmetrics.MeanAbsoluteError()}
    fitted = model(24, 6, n_epochs=1, **options)
    fitted.fit(ts(wave()), val_series=ts(held), val_sample_weight=ts(weight))
    logged = dict(fitted.trainer.callback_metrics)
    errors = held[24:] - fitted.predict(6, ts(held[:24])).values().ravel()
    assert logged["val_loss"] == pytest.approx(np.mean(weight[24:] * errors**2), rel=1e-3)
    assert logged["val_MeanAbsoluteError"] == pytest.approx(abs(errors[:4]).mean(), rel=1e-3)


@pytest.mark.slow
def test_shap_values_add_up_to_the_forecast_or_the_user_is_told(weekly):
    fitted = model(4, 1, training="none").fit(ts(wave(40)))
    with warnings.catch_warnings(action="error", category=UserWarning):
        total = shap_total(fitted, ts(wave(40)))
    assert total == pytest.approx(fitted.predict(1).values().item(), abs=1e-3)
    once_negative = ts(np.r_[-1, wave(40)])
    with warnings.catch_warnings(action="error", category=UserWarning):
        fitted.predict(1, once_negative)
    with pytest.warns(UserWarning, match="has been negative"):
        shap_total(fitted, once_negative)
    with pytest.warns(UserWarning, match="calendar.*SHAP"):
        shap_total(weekly, weekly.training_series)


def test_darts_own_dataset_gives_the_calendar_only_at_the_fitted_frequency(weekly):
    def forecast(series):
        chunks = {"input_chunk_length": 4, "output_chunk_length": 1}
        dataset = SequentialTorchInferenceDataset(series, n=7, **chunks)
        return weekly.predict_from_dataset(7, dataset)[0].values()

    series = weekly.training_series
    np.testing.assert_allclose(forecast(series), weekly.predict(7).values(), atol=1e-5)
    hourly = TimeSeries(pd.date_range("2024-01-01", periods=200, freq="h"), series.values())
    with pytest.warns(UserWarning, match="calendar"):
        np.testing.assert_allclose(forecast(hourly), weekly.predict(7, hourly).values(), atol=1e-5)


def test_a_default_dtype_of_float64_gives_much_the_same_forecast(weekly):
    torch.set_default_dtype(torch.float64)
    try:
        forecast = weekly.untrained_model().fit(weekly.training_series).predict(7)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(forecast.values(), weekly.predict(7).values(), atol=0.1)
