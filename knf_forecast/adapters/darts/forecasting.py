"""The methods by which darts asks `KNFModel` to forecast and backtest."""

import warnings
from functools import wraps
from typing import Any

import numpy as np
from darts.models.forecasting.torch_forecasting_model import TorchForecastingModel

from knf_forecast.adapters.darts.backtest import backtest_without_start
from knf_forecast.adapters.darts.base import by_name, isolated
from knf_forecast.adapters.darts.datasets import InferenceWindows, LostHistoryWarning
from knf_forecast.adapters.darts.lengths import LengthHooks
from knf_forecast.adapters.darts.series import Many, check_coverage
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.data.checks import warn_of_missing_covariates
from knf_forecast.core.model import inference
from knf_forecast.fitting.lightning import keep_batch

# This many sampled paths take about as much memory as one forecast of the same length.
_SAMPLES_PER_FORECAST = 8


class ForecastingHooks(LengthHooks):
    """The part of `KNFModel` that can forecast and backtest."""

    predict = isolated(TorchForecastingModel.predict)
    predict_from_dataset = isolated(TorchForecastingModel.predict_from_dataset)

    @wraps(TorchForecastingModel.historical_forecasts)
    def historical_forecasts(self, *args: Any, **kwargs: Any) -> Any:
        given = by_name(super().historical_forecasts, *args, **kwargs)
        if given["start"] is None:
            return backtest_without_start(self, self._backtest, given)
        return self._backtest(**given)

    def _backtest(self, **given: Any) -> Any:
        """Run darts' backtest, for a horizon of any length."""
        with self._forecasting(given["forecast_horizon"]):
            return super().historical_forecasts(**given)

    def _setup_for_predict_from_dataset(self, n: int, **kwargs: Any) -> dict[str, Any]:
        """Check `predict`'s arguments as darts does, but for any `n`, and build its dataset."""
        with self._forecasting(n):
            return super()._setup_for_predict_from_dataset(n, **kwargs)

    def _build_inference_dataset(
        self,
        n: int,
        series: Many,
        past_covariates: Many | None,
        future_covariates: Many | None,
        stride: int = 0,
        bounds: np.ndarray | None = None,
    ) -> InferenceWindows:
        """Return the windows to forecast `n` steps from: by default, the end of each series.

        A backtest gives `bounds` (series, 2), the first and last origin in each, and a `stride`.
        """
        check_count("n", n, 1, MAX_STEPS_AHEAD)
        network = self._network()
        config = network.config
        panel = self._to_panel(series, past_covariates, future_covariates, n)
        panel = inference.checked_panel(network, panel)
        firsts, lasts = (panel.lengths, panel.lengths) if bounds is None else np.asarray(bounds).T
        # Covariates that begin late are missing until then.
        starts = firsts - self.min_input_chunk_length
        check_coverage(series, past_covariates, "past", starts, lasts)
        check_coverage(series, future_covariates, "future", starts, lasts + config.shift + n)
        warn_of_missing_covariates(panel, firsts + config.shift, lasts + config.shift + n)
        origins = [
            range(first, last + 1, stride or 1) for first, last in zip(firsts, lasts, strict=True)
        ]
        return InferenceWindows(series, panel, config, n, origins)

    def _setup_for_predict(self, n: int, dataset: Any, **kwargs: Any) -> dict[str, Any]:
        """Choose the batch size, the data loader and a one-device trainer for a forecast."""
        config = self._network().config
        num_samples = kwargs.get("num_samples", 1)
        inference.check_samples(num_samples, n * config.layout.channels, len(dataset))
        if kwargs.get("roll_size") is not None:
            check_count("roll_size", kwargs["roll_size"], 1, config.horizon)

        loader = {"pin_memory": False, **(kwargs.get("dataloader_kwargs") or {})}
        if isinstance(dataset, InferenceWindows):
            loader.setdefault("collate_fn", keep_batch)
        kwargs["dataloader_kwargs"] = loader
        if not kwargs.get("batch_size"):
            steps = n * max(num_samples // _SAMPLES_PER_FORECAST, 1)
            given = self.model_params["batch_size"]
            kwargs["batch_size"] = given or inference.batch_size(config, steps)
        kwargs["trainer"] = kwargs.get("trainer") or self._local_trainer(kwargs.get("verbose"))
        # darts looks at one sample to check its shapes; the forecast reads whole batches.
        only_shapes = warnings.catch_warnings(action="ignore", category=LostHistoryWarning)
        with self._forecasting(n), only_shapes:
            return super()._setup_for_predict(n, dataset, **kwargs)
