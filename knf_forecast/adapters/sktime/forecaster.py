"""KNF as an sktime forecaster."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon
from sktime.forecasting.base._base import _format_moving_cutoff_predictions
from sktime.utils.validation.forecasting import check_fh

from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.explaining import ExplainingMixin
from knf_forecast.adapters.sktime.horizon import (
    Horizon,
    resolve_horizon,
    without_needless_frequency,
)
from knf_forecast.adapters.sktime.rollback import rolled_back_on_error
from knf_forecast.adapters.sktime.saving import SavingMixin
from knf_forecast.adapters.sktime.training import check_arguments, fit_history
from knf_forecast.analysis.fitted import fitted_parts
from knf_forecast.core import config as defaults
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.history import History
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.model import inference
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.update import updated
from knf_forecast.fitting.options import TrainingOptions
from knf_forecast.fitting.start import warn_of_old_model
from knf_forecast.persistence import models
from knf_forecast.tables import frames


class KNFForecaster(ExplainingMixin, SavingMixin, BaseForecaster):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for sktime.

    A series, a panel or a hierarchy trains one network. `X` holds inputs known in advance, as
    numbers, text or pandas categories, and any `past_covariates`.

    Parameters
    ----------
    input_chunk_length : int, optional
        The lookback: the most steps that a forecast reads. By default up to 1,100 are picked from
        the data; see ``input_chunk_length_``.
    output_chunk_length : int, optional
        The number of steps that training and `spectrum` forecast. By default it is the `fh` given
        to `fit`, or else up to 48. Any horizon can be predicted.
    segment_length : int, optional
        The most lags of the operator that is fitted to the history, or the paper preset's
        segment; at most half the lookback.
    ensemble_size : int, default=1
        The number of networks that are trained side by side and averaged.
    preset : {"default", "paper"}, default="default"
        "paper" is the paper's equations, trained from scratch.
    training : {"auto", "scratch", "none"}, default="auto"
        "auto" fits the effects and the operator. It also tunes the pretrained weights if there is
        much data, or if any argument concerns training or checkpoints. "scratch" starts from random
        weights. With "none", `fit` and `update` use the pretrained weights, or what `pretrain`
        learned, as they are.
    architecture : dict, optional
        Switches that override the preset's, such as ``{"calendar": False}``. With one that the
        pretrained weights do not fit, such as `hidden_size`, the network trains from scratch.
        `set_params` and sktime's tuners reach each one as, say, ``architecture__calendar``.
    max_steps : int, optional
        The number of optimiser steps, which from eight on is rounded up to fill eight epochs. By
        default it follows from the amount of data.
    batch_size : int, optional
        The windows in each network's batch. By default they are fewer the longer and wider a
        window is.
    learning_rate : float, optional
        The peak learning rate. By default it follows from the amount of data.
    pl_trainer_kwargs : dict, optional
        Arguments of Lightning's `Trainer`, for devices, callbacks and checkpoints.
    resume_from : str, optional
        A Lightning checkpoint of an interrupted `fit` on the same data, to carry on from.
    verbose : bool, optional
        Whether to show the progress bar; it is shown by default.
    random_state : int or RandomState, optional
        The seed of training.
    non_negative : bool, default=True
        Whether a series that has never been negative is taken to stay so, and may have effects
        that multiply, and whether a running total is taken never to fall. With False, zero means
        nothing, and forecasts follow any shift of the data.
    point : {"median", "mean"}, default="median"
        What a point forecast is. The median has the least absolute error. Means add up, so choose
        "mean" for totals, and for intermittent demand, whose median is zero.
    bounds : tuple, optional
        The least and the greatest value that the series can take, such as ``(0, 100)``; either may
        be None. Forecasts stay inside, and data outside is an error. A lower bound replaces the
        zero of `non_negative`.
    holidays : str, optional
        The public calendar whose holidays the series keep, as a country's code, such as "ES", or
        with a subdivision, such as "ES-MD". Without one, holidays are learned from the data.
    past_covariates : list, optional
        The numeric columns of `X` that are known only up to the cutoff. Their later rows are never
        read, and `predict` does not need them.

    Attributes
    ----------
    input_chunk_length_, output_chunk_length_ : int
        The lengths in use.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from knf_forecast import KNFForecaster
    >>> forecaster = KNFForecaster(verbose=False).fit(load_airline())
    >>> forecaster.predict(fh=[1, 2, 3]).index.astype(str).tolist()
    ['1961-01', '1961-02', '1961-03']
    """

    # Saved forecasters name the class by its public path, so that this file is free to move.
    __module__ = "knf_forecast"

    # The latest horizon, which sktime keeps as the default of `predict`.
    _fh: ForecastingHorizon | None
    _warned_of_old_model = False
    # Forecasters that earlier releases saved lack this argument.
    past_covariates: Sequence[Any] | None = None

    _tags = {  # noqa: RUF012
        "authors": ["knf_forecast"],
        "maintainers": ["knf_forecast"],
        "python_dependencies": ["torch", "pytorch-lightning"],
        "y_inner_mtype": data.FRAME_TYPES,
        "X_inner_mtype": data.FRAME_TYPES,
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:missing_values": True,
        "capability:pretrain": True,
        "capability:update": True,
        "capability:unequal_length": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
        "category": ["deep_learning"],
    }

    def __init__(
        self,
        input_chunk_length: int | None = None,
        output_chunk_length: int | None = None,
        segment_length: int | None = None,
        ensemble_size: int = defaults.DEFAULT_MEMBERS,
        preset: str = defaults.DEFAULT_PRESET,
        training: str = defaults.DEFAULT_TRAINING,
        architecture: Mapping[str, Any] | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        pl_trainer_kwargs: Mapping[str, Any] | None = None,
        resume_from: str | None = None,
        verbose: bool | None = None,
        random_state: Any = None,
        non_negative: bool = True,
        point: str = defaults.DEFAULT_POINT,
        bounds: defaults.Bounds | None = None,
        holidays: str | None = None,
        past_covariates: Sequence[Any] | None = None,
    ) -> None:
        self.input_chunk_length = input_chunk_length
        self.output_chunk_length = output_chunk_length
        self.segment_length = segment_length
        self.ensemble_size = ensemble_size
        self.preset = preset
        self.training = training
        self.architecture = architecture
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.pl_trainer_kwargs = pl_trainer_kwargs
        self.resume_from = resume_from
        self.verbose = verbose
        self.random_state = random_state
        self.non_negative = non_negative
        self.point = point
        self.bounds = bounds
        self.holidays = holidays
        self.past_covariates = past_covariates
        super().__init__()

    def __post_init__(self) -> None:
        check_arguments(vars(self))

    def fit(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Fit to the series, panel or hierarchy `y`, with the exogenous data `X`.

        `fh` sets the horizon to train for, and is the default of `predict`. A fit that fails or is
        interrupted leaves the forecaster as it was.
        """
        with rolled_back_on_error(self):
            return super().fit(y, X=X, fh=fh)

    def pretrain(self, y: Any, X: Any = None, fh: Any = None) -> Self:
        """Train on the panel or hierarchy `y`, so that every later `fit` starts from the result.

        If it fails or is interrupted, the forecaster stays as it was.
        """
        with rolled_back_on_error(self):
            return super().pretrain(y, X=X, fh=fh)

    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """Fit to `y` and `X`, and return the forecast for `fh` given `X_pred`, or else `X`."""
        # sktime's own method would keep what an earlier fit knew of the times.
        with rolled_back_on_error(self):
            return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        """Merge in the rows of `y` and `X`, and move the cutoff to the end of `y`.

        NaN leaves a known value as it is. With `update_params`, the network trains a little on the
        new rows. An update that fails or is interrupted leaves the forecaster as it was.
        """
        with rolled_back_on_error(self):
            return super().update(y, X=X, update_params=update_params)

    def update_predict_single(
        self, y: Any = None, fh: Any = None, X: Any = None, update_params: bool = True
    ) -> Any:
        """Update with `y` and `X`, and return the forecast for `fh`. A failure undoes both."""
        with rolled_back_on_error(self):
            return super().update_predict_single(y=y, fh=fh, X=X, update_params=update_params)

    def update_predict(
        self,
        y: Any,
        cv: Any = None,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Update with each training window that the splitter `cv` makes of `y`, and forecast.

        The forecaster keeps the updates only if `reset_forecaster` is false and they all succeed.
        """
        with rolled_back_on_error(self):
            return super().update_predict(y, cv, X, update_params, reset_forecaster)

    def predict_residuals(self, y: Any = None, X: Any = None) -> Any:
        """Return `y` less its forecast, which up to the cutoff is the one-step forecast."""
        horizon = self._fh
        if not isinstance(y, np.ndarray):
            # After a relative horizon sktime would count the steps itself, closed times included.
            self._fh = None
        try:
            return super().predict_residuals(y=y, X=X)
        finally:
            self._fh = horizon

    def set_params(self, **params: Any) -> Self:
        """Set parameters. As for every sktime estimator, this discards what `pretrain` learned."""
        if params and hasattr(self, "pretrained_"):
            warnings.warn(
                "`set_params` discards the pretraining; call `pretrain` again.", stacklevel=2
            )
        prefix = "architecture__"
        switches = {
            name.removeprefix(prefix): params.pop(name)
            for name in list(params)
            if name.startswith(prefix)
        }
        if switches:
            params["architecture"] = {
                **(params.get("architecture", self.architecture) or {}),
                **switches,
            }
        return super().set_params(**params)

    def _get_fitted_params(self) -> dict[str, Any]:
        """Return the lengths in use and what the fit found, beside sktime's usual attributes."""
        history = self._history
        names = [*history.columns, *history.past_inputs]
        return super()._get_fitted_params() | fitted_parts(
            self._network, names, history.future_inputs
        )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return small settings for sktime's checks."""
        shared = {"random_state": 0, "verbose": False}
        lengths = {"input_chunk_length": 4, "output_chunk_length": 3}
        return [shared, {**lengths, "training": "none", **shared}]

    def _check_X_y(self, X: Any = None, y: Any = None, **kwargs: Any) -> Any:
        """Check the data ahead of sktime, whose messages name neither the column nor the row."""
        X = frames.checked_and_sorted(X, "X", allows_text=True)
        y = frames.checked_and_sorted(y, "y")
        return super()._check_X_y(X=X, y=y, **kwargs)

    def _check_fh(self, fh: Any, pred_int: bool = False) -> Any:
        """Return `fh` as a horizon object, marked if its steps count rows of the index."""
        if fh is None:
            return super()._check_fh(fh, pred_int)
        is_object = isinstance(fh, ForecastingHorizon)
        if is_object:
            fh = without_needless_frequency(fh, self.cutoff)
        # sktime would return the horizon that it has stored, which may be another thread's by then.
        self._fh = checked = check_fh(fh, freq=self.cutoff)
        if not is_object:
            # Plain steps are the user's own, whereas sktime's composites pass objects.
            checked.counts_rows = True
        return checked

    def _get_varnames(self) -> list[Any]:
        """Return the fitted columns. sktime's are the latest update's, in whatever order it had."""
        return self._history.columns

    def _set_cutoff_from_y(self, y: pd.DataFrame) -> None:
        """Set the cutoff of a fit. That of an update is set from the updated history."""
        if self.is_fitted:
            return
        times = y.index.get_level_values(-1)
        if isinstance(times, pd.DatetimeIndex):
            # sktime finds no frequency in a panel or across missing rows, and needs one for `fh`.
            self._cutoff = data.latest_cutoff(frames.series_by_key(y).values())
        else:
            self._cutoff = times[[times.argmax()]]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Self:
        self._categories = data.categories_of(X, y, getattr(self, "pretrained_categories_", ()))
        history = data.new_history(y, data.as_numbers(X, self._categories), self.past_covariates)
        pretrained_columns = getattr(self, "pretrained_columns_", {})
        check_columns(pretrained_columns, history.column_names(), renaming=True)
        self._network = self._train_network(history, fh, TrainingOptions.of(vars(self)))
        self._history = history
        self.input_chunk_length_ = self._network.config.lookback
        self.output_chunk_length_ = self._network.config.horizon
        return self

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        categories = data.categories_of(X, y, getattr(self, "pretrained_categories_", ()))
        history = data.new_history(y, data.as_numbers(X, categories), self.past_covariates)
        # "none" applies to the later fits; pretraining always trains.
        training = "auto" if self.training == "none" else self.training
        options = replace(TrainingOptions.of(vars(self)), training=training, asks_for_steps=True)
        network = self._train_network(history, fh, options)
        self.pretrained_: dict[str, Any] = models.to_state(network)
        self.pretrained_columns_: dict[str, list[str]] = expected_columns(history.column_names())
        self.pretrained_categories_: data.SavedCategories = categories
        return self

    def _train_network(self, history: History, fh: Any, options: TrainingOptions) -> Model:
        """Return a network fitted to `history`. A pretrained one keeps its own horizon."""
        pretrained = vars(self).get("pretrained_")
        steps_ahead = None
        if fh is not None and not pretrained:
            steps_ahead = int(resolve_horizon(history, fh).steps.max())
        network, self._writes = fit_history(vars(self), options, history, steps_ahead, pretrained)
        return network

    def _update(self, y: pd.DataFrame, X: Any = None, update_params: bool = True) -> Self:
        X = data.as_numbers(X, self._categories)
        history, new_rows = data.with_update(self._history, y, X, self._network.config.bounds)
        if update_params and self.training != "none":
            if isinstance(self._network, StagedModel):
                settings = self.random_state, self.batch_size, self.learning_rate
                self._network = updated(self._network, history, new_rows, *settings)
            elif not self._warned_of_old_model:
                warn_of_old_model("`update` takes in the new rows, and learns nothing from them.")
                self._warned_of_old_model = True
        self._history = history
        self._cutoff = data.latest_cutoff(history.series[key] for key in new_rows)
        return self

    def _predict_moving_cutoff(
        self,
        y: pd.DataFrame,
        cv: Any,
        X: Any = None,
        update_params: bool = True,
        reset_forecaster: bool = True,
    ) -> Any:
        """Do the work of `update_predict`. sktime's own loop needs an index with a `freq`."""
        forecaster = deepcopy(self) if reset_forecaster else self
        # The updates get `y` as a frame, and would leave that as the type to return.
        y_metadata = self._y_metadata
        y_names = dict(self._converter_store_y)
        fh = cv.get_fh().to_pandas()
        forecasts = []
        cutoffs = []
        for window, _ in cv.split(y):
            if len(window):
                forecaster.update(y.iloc[window], X, update_params)
            else:
                forecaster._history = data.with_cutoffs_before(forecaster._history, y)
                forecaster._cutoff = data.latest_cutoff(forecaster._history.series.values())
            forecaster._y_metadata = y_metadata
            forecaster._converter_store_y = dict(y_names)
            forecasts.append(forecaster.predict(fh, X))
            cutoffs.append(forecaster.cutoff)
        return _format_moving_cutoff_predictions(forecasts, cutoffs)

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        values, horizon = self._forecast(fh, X, partial(inference.point_of, kind=self.point))
        return pd.DataFrame(values, horizon.index, self._history.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Any, alpha: Sequence[float]
    ) -> pd.DataFrame:
        values, horizon = self._forecast(fh, X, partial(inference.quantiles, levels=alpha))
        columns = pd.MultiIndex.from_product([self._history.columns, alpha])
        return pd.DataFrame(values.reshape(len(values), -1), horizon.index, columns)

    def _predict_proba(self, fh: ForecastingHorizon, X: Any, marginal: bool = True) -> Any:
        # skpro is slow to import, so that waits until a distribution is asked for.
        from knf_forecast.adapters.sktime.distribution import ForecastDistribution

        panel, horizon = self._panel_for(fh, X)
        parameters, loadings = inference.joint_distribution(self._network, panel, horizon.steps)
        parameters = horizon.rows_of(parameters)
        return ForecastDistribution(
            parameters,
            levels=self._network.levels,
            paths=horizon.path_numbers(),
            positions=np.arange(len(parameters)),
            index=horizon.index,
            columns=pd.Index(self._history.columns),
            loadings=loadings,
            series=horizon.rows_of(np.indices(horizon.steps.shape)[0]),
            ceiling=self._network.config.bounds[1],
        )

    def _predict_var(self, fh: ForecastingHorizon, X: Any = None, cov: bool = False) -> Any:
        if cov:
            message = "KNF gives variances only; for covariances, sample from `predict_proba`."
            warnings.warn(message, stacklevel=2)
        return self._predict_proba(fh, X).var()

    def _forecast(
        self, fh: ForecastingHorizon, X: Any, summarise: Callable[..., Any]
    ) -> tuple[np.ndarray, Horizon]:
        """Return what `summarise` makes of the forecast, as (rows, columns, ...), and its rows."""
        panel, horizon = self._panel_for(fh, X)
        values = inference.forecast_panel(self._network, panel, horizon.steps, summarise)
        return horizon.rows_of(values), horizon

    def _panel_for(self, fh: ForecastingHorizon, X: Any) -> tuple[Panel, Horizon]:
        """Return the rows that the forecasts of `fh` read, and the steps that it asks for."""
        history = data.with_inputs(self._history, data.as_numbers(X, self._categories))
        horizon = resolve_horizon(history, fh)
        steps = horizon.steps
        history.check_inputs(last_steps=steps.max(1))
        in_sample_rows = max(1 - int(steps.min()), 0)
        tail = self._network.config.lookback + in_sample_rows
        return history.panel(tail=tail, ahead=max(int(steps.max()), 0)), horizon
