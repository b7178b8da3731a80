"""The methods by which darts asks `KNFModel` to forecast and backtest."""

import inspect
import warnings
from collections.abc import Sequence
from functools import partial, wraps
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.torch_forecasting_model import TorchForecastingModel
from darts.utils.ts_utils import series2seq

from knf_forecast.adapters.darts.backtest import backtest
from knf_forecast.adapters.darts.base import guarded
from knf_forecast.adapters.darts.datasets import InferenceWindows, LostHistoryWarning
from knf_forecast.adapters.darts.lengths import LengthHooks
from knf_forecast.adapters.darts.series import (
    Many,
    check_coverage,
    columns_of,
    conversion,
    to_series,
)
from knf_forecast.adapters.darts.static import static_columns
from knf_forecast.analysis.subject import ExplainedSeries
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.data.checks import warn_of_missing_covariates
from knf_forecast.core.data.columns import check_columns
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model import inference
from knf_forecast.fitting.lightning import keep_batch

# This many sampled paths take about as much memory as one forecast of the same length.
_SAMPLES_PER_FORECAST = 8


class ForecastingHooks(LengthHooks):
    """The part of `KNFModel` that can forecast and backtest."""

    predict = guarded(TorchForecastingModel.predict)
    predict_from_dataset = guarded(TorchForecastingModel.predict_from_dataset)

    @wraps(TorchForecastingModel.historical_forecasts)
    def historical_forecasts(self, *args: Any, **kwargs: Any) -> Any:
        darts_method = super().historical_forecasts
        arguments = inspect.signature(darts_method).bind(*args, **kwargs).arguments
        return backtest(self, darts_method, dict(arguments))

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
        # Covariates that are missing before the memory are gaps.
        starts = firsts - config.memory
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
            kwargs["batch_size"] = self._options.batch_size or inference.batch_size(config, steps)
        kwargs["trainer"] = kwargs.get("trainer") or self._local_trainer(kwargs.get("verbose"))
        # darts looks at one sample to check its shapes; the forecast reads whole batches.
        only_shapes = warnings.catch_warnings(action="ignore", category=LostHistoryWarning)
        with self._forecasting(n), only_shapes:
            return super()._setup_for_predict(n, dataset, **kwargs)

    def _to_panel(self, series: Many, past: Many | None, future: Many | None, steps: int) -> Panel:
        """Return series to forecast `steps` from as a panel, if they have the fitted columns."""
        check_columns(self._columns, columns_of(series, past, future))
        if self._network().config.layout.static:
            check_columns(self._columns, static_columns(series), renaming=True)
        ahead = self.output_chunk_shift + steps
        return Panel(self._records(series, ahead, past=past, future=future), least=1)

    def _series_to_explain(
        self, series: Any, past: Any, future: Any, forecasts: bool
    ) -> list[ExplainedSeries]:
        """Return each series with its covariates, by default those of training, to be explained.

        If the explanation `forecasts`, the future covariates must cover the output chunk too.
        """
        network = self._network()
        config = network.config
        series = self.training_series if series is None else series
        if series is None:
            raise ValueError("Pass the series to explain; only a lone training series is kept.")
        is_list = isinstance(series, Sequence) and not isinstance(series, str)
        if not (isinstance(series, TimeSeries) or (is_list and len(series))):
            raise ValueError(
                "`series` must be a TimeSeries or a non-empty list; received "
                f"{type(series).__name__}. {conversion(series)}"
            )
        series = series2seq(series)
        past = series2seq(self.past_covariate_series if past is None else past)
        future = series2seq(self.future_covariate_series if future is None else future)
        steps = config.horizon if forecasts else 0
        if self.encoders is not None and self.encoders.encoding_available:
            past, future = self.generate_fit_predict_encodings(max(steps, 1), series, past, future)

        panel = self._to_panel(series, past, future, steps)
        starts = panel.lengths - config.memory
        future_stops = panel.lengths + (config.steps_ahead if forecasts else 0)
        check_coverage(series, past, "past", starts, panel.lengths)
        check_coverage(series, future, "future", starts, future_stops)
        warn_of_missing_covariates(panel, panel.lengths + config.shift, future_stops)
        return [
            ExplainedSeries(
                network,
                Panel([record], least=1),
                name=position,
                columns=list(one.components),
                wrap=partial(to_series, one),
                times_at=one.time_index.take,
                future_columns=_covariate_names(future, past, position, "future"),
                past_columns=_covariate_names(past, future, position, "past"),
            )
            for position, (one, record) in enumerate(zip(series, panel.records, strict=True))
        ]


def _covariate_names(own: Many | None, others: Many | None, position: int, kind: str) -> list[str]:
    """Return the column names of `own[position]`, with "(past)" or "(future)" where they clash.

    `others` are the covariates of the other `kind`. A clash is common, since darts calls the first
    column of any unnamed series "0".
    """
    taken = others[position].components if others else ()
    names = own[position].components if own else ()
    return [f"{name} ({kind})" if name in taken else name for name in names]
