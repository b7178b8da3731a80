"""An ONNX graph gives the forecasts of `predict`. Tracing is slow, so each model has many parts."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch
from darts import TimeSeries
from darts.utils.likelihood_models import QuantileRegression
from darts.utils.onnx import run_onnx_prediction

from tests.helpers import model, network_of, ts, walk, wave

onnxruntime = pytest.importorskip("onnxruntime")


@pytest.fixture(autouse=True)
def without_trace_log(monkeypatch):
    """torch describes every traced step to this logger if it has a handler, such as pytest's."""
    monkeypatch.setattr(torch._logging._internal, "trace_log", logging.Logger("unheard"))


def windows(array, ends, start, stop):
    """Return the rows from `start` to `stop` around each of `ends`, with NaN before the first."""
    padded = np.concatenate([np.full((-min(start, 0), *array.shape[1:]), np.nan), array])
    return np.array([padded[end + max(start, 0) :][: stop - start] for end in ends])


@pytest.mark.slow
def test_the_default_gives_the_same_quantiles_at_any_batch_size_and_needs_every_input():
    days, lead = pd.date_range("2024-01-01", periods=170), np.diff(walk(174, 2))
    past, future = lead[3:, None], np.sin(walk(170, 1))[:, None]
    effects = 3 * (days.weekday == 5) + lead[:170] + future[:, 0]
    # Single precision could not tell the first column's values apart.
    # The second is negative in every window, since the graph knows nothing of earlier rows.
    values = np.c_[wave(170, 7) / 4 + 1e9, walk(170) / 4 - 20][:150] + effects[:150, None]
    fitted = model(16, 2, output_chunk_shift=1, likelihood=QuantileRegression([0.1, 0.5, 0.9]))
    fitted.fit(*(TimeSeries(days[: len(part)], part) for part in (values, past, future)))
    network = network_of(fitted)
    assert network.operator and network.reads_time and network.times.periods[0] == 7
    fitted.to_onnx("m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")

    values[57, 0] = values[88:90, 1] = np.nan
    for ends in ([40], [5, 12, 40, 60, 61, 90, 150]):
        inputs = {
            "past_target": windows(values, ends, -16, 0),
            "past_covariates": windows(past, ends, -16, 0),
            "historic_future_covariates": windows(future, ends, -16, 0),
            "covariates_in_shift": windows(future, ends, 0, 1),
            "future_covariates": windows(future, ends, 1, 3),
        }
        time = (days[0] - pd.Timestamp(0)).days + np.add.outer(ends, np.arange(-16.0, 3))
        inputs["time"] = time
        series = [TimeSeries(days[:end], values[:end]) for end in ends]
        covariates = ([TimeSeries(days, one)] * len(ends) for one in (past, future))
        expected = fitted.predict(2, series, *covariates, predict_likelihood_parameters=True)
        np.testing.assert_allclose(
            session.run(None, inputs)[0].reshape(len(ends), 2, -1),
            [forecast.values() for forecast in expected],
            atol=2e-3,
            rtol=0,
        )
    with pytest.raises(ValueError, match="time"):
        run_onnx_prediction(
            2, session, series[-1], TimeSeries(days, past), TimeSeries(days, future)
        )
    for needed in ("time", "covariates_in_shift"):
        with pytest.raises(ValueError, match=needed):
            session.run(None, {name: one for name, one in inputs.items() if name != needed})


def test_the_paper_preset_gives_the_same_forecast_in_single_precision():
    values = wave(60, 4).astype(np.float32)[:, None]
    fitted = model(12, 3, preset="paper", max_steps=2).fit(ts(values))
    fitted.to_onnx("m.onnx")
    values[38], values[45:57] = np.nan, 7
    ends = [2, 8, 30, 40, 57]
    inputs = {"past_target": windows(values, ends, -12, 0).astype(np.float32)}
    np.testing.assert_allclose(
        onnxruntime.InferenceSession("m.onnx").run(None, inputs)[0][..., 0],
        [one.values() for one in fitted.predict(3, [ts(values[:end]) for end in ends])],
        atol=2e-3,
    )
