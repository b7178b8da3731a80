"""KNF as an sktime forecaster."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from knf_forecast import format1
from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.tables import frames
from knf_forecast.adapters.tables.time_grid import TimeGrid
from knf_forecast.analysis.explain import ExplainedSeries, explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core import config as defaults
from knf_forecast.core import storage
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.history import History
from knf_forecast.core.model import inference
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.online import refine
from knf_forecast.core.training.recipe import Recipe, config_of

_APART = 1e7
_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class KNFForecaster(BaseForecaster):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for sktime.

    A series, a panel or a hierarchy trains one network. `X` holds inputs known in advance.

    Parameters
    ----------
    input_chunk_length : int, optional
        The lookback. By default it is picked from the data; see ``input_chunk_length_``.
    output_chunk_length : int, optional
        Steps that training forecasts: the `fh` given to `fit`, or else half the lookback, up to 48.
        Any horizon can be predicted.
    segment_length : int, optional
        Consecutive steps that an operator is fitted on; at most half the lookback.
    ensemble_size : int, default=1
        Networks that are trained side by side and averaged.
    preset : {"default", "paper"}
        "paper" is the paper's equations, trained from scratch.
    training : {"auto", "scratch", "none"}
        "auto" adapts the shipped prior and "scratch" does without it. With "none", `fit` and
        `update` use the prior, or what `pretrain` learned, as it is.
    architecture : dict, optional
        Switches that override the preset's, such as ``{"feedback": False}``.
    max_steps : int, optional
        Optimiser steps, in place of the number that follows from the amount of data.
    batch_size : int, optional
        Windows in each member's batch; 256 for one channel, and fewer for more, by default.
    learning_rate : float, optional
        The peak rate, in place of the one that follows from the amount of data.
    pl_trainer_kwargs : dict, optional
        Arguments of Lightning's `Trainer`, for devices, callbacks and checkpoints.
    resume_from : str, optional
        A Lightning checkpoint of an interrupted `fit` on the same data, to carry on from.
    verbose : bool, optional
        Whether to show the progress bar; it is shown by default.
    random_state : int, RandomState, optional
        Seeds training.
    non_negative : bool, default=True
        Whether a series that has never been negative is taken to stay so, and may have effects
        that multiply. With False, zero means nothing, and forecasts follow any shift of the data.
    point : {"median", "mean"}
        What a point forecast is. The median has the least absolute error. Means add up, so choose
        "mean" for totals, and for intermittent demand, whose median is zero.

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

    _writes = True  # after distributed training, only one process writes files

    _tags = {  # noqa: RUF012
        "authors": ["knf_forecast"],
        "maintainers": ["knf_forecast"],
        "python_dependencies": ["torch", "pytorch-lightning"],
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": False,
        "capability:multivariate": True,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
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
        super().__init__()

    def __post_init__(self) -> None:
        Recipe.of(vars(self))
        config_of(vars(self))

    def spectrum(
        self, series: Any = None, X: Any = None, *, component: Any = None, feedback: bool = True
    ) -> Spectrum:
        """The Koopman modes at the last window of `series`, the training series by default.

        A model fitted with `X` needs it over the output chunk too. `component` picks a column of a
        multivariate series. `feedback=False` leaves that operator out.
        """
        return explain_spectrum(self._subject(series, X, ahead=True), component, feedback)

    def shift_score(self, series: Any = None, X: Any = None) -> pd.Series | pd.DataFrame:
        """How unusual the newest lookback errors are at each step, judged by the past alone."""
        return explain_shift(self._subject(series, X, ahead=False))

    def export(self, path: str | Path) -> None:
        """Write the network as `path` (.json) and a .safetensors file, for either estimator."""
        self.check_is_fitted()
        if self._writes:
            columns = expected_columns(self._history.names())
            storage.write_network(path, self._network, {"columns": columns})

    @classmethod
    def from_export(cls, path: str | Path, **kwargs: Any) -> "KNFForecaster":
        """A pretrained forecaster from either estimator's `export`; `kwargs` go to the constructor.

        `fit` then only takes in the series to forecast, unless `training="auto"` is among `kwargs`.
        """
        network, notes = storage.read_network(path)
        config = network.config
        if config.shift or config.layout.past or config.layout.static:
            raise ValueError(
                f"{path} uses `output_chunk_shift`, past covariates or static covariates, which "
                "sktime cannot supply. Load it with `KNFModel.from_export`."
            )
        forecaster = cls(**config.arguments(kwargs), **{"training": "none", **kwargs})
        forecaster.pretrained_ = storage.to_state(network)
        forecaster.pretrained_columns_ = notes.get("columns", {})
        forecaster._pretrained_attrs = ["pretrained_", "pretrained_columns_"]
        forecaster._state = "pretrained"
        return forecaster

    def set_params(self, **params: Any) -> "KNFForecaster":
        """Set parameters. As for every sktime estimator, this discards what `pretrain` learned."""
        if params and hasattr(self, "pretrained_"):
            warnings.warn(
                "`set_params` discards the pretraining; call `pretrain` again.", stacklevel=2
            )
        return super().set_params(**params)

    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """`fit`, then `predict`. sktime's own would keep what an earlier fit knew of the times."""
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def save(self, path: str | Path | None = None, serialization_format: str = "pickle") -> Any:
        """As sktime's `save`, but a failure leaves an earlier file as it was."""
        if path is None:
            return super().save(None, serialization_format)
        if not self._writes:
            return None
        with storage.staging({"model.zip": (target := Path(f"{path}.zip"))}) as folder:
            super().save(folder / "model", serialization_format).close()
        return ZipFile(target)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Small settings for sktime's checks."""
        shared = {"max_steps": 1, "random_state": 0, "verbose": False}
        paper = {"preset": "paper", "architecture": {"hidden_size": 4}}
        return [shared, {"input_chunk_length": 4, "output_chunk_length": 3, **paper, **shared}]

    def _check_X_y(self, X: Any = None, y: Any = None, **kwargs: Any) -> Any:
        # Ahead of sktime's own checks, whose messages name neither the column nor the row.
        return super()._check_X_y(X=frames.tidy(X, "X"), y=frames.tidy(y, "y"), **kwargs)

    def _check_fh(self, fh: Any, *args: Any, **kwargs: Any) -> Any:
        checked = super()._check_fh(fh, *args, **kwargs)
        if fh is not None and not isinstance(fh, ForecastingHorizon):
            # Plain steps are the user's own; sktime's composites pass objects.
            checked.counts_rows = True
        return checked

    def _get_varnames(self) -> list[Any]:
        # sktime's are those of the latest `update`, whose columns may be in another order.
        return self._history.columns

    def _set_cutoff_from_y(self, y: pd.DataFrame) -> None:
        # An update moves the cutoff only once it has succeeded.
        if not self.is_fitted:
            self._move_cutoff(y, None)

    def _move_cutoff(self, y: pd.DataFrame, history: History | None) -> None:
        # sktime finds no frequency in a panel or across missing rows, and needs one for `fh`.
        times = y.index.get_level_values(-1)
        if isinstance(times, pd.DatetimeIndex):
            grid = history.grid if history else next(iter(frames.read(y).values())).grid
            self._cutoff = replace(grid, start=times.max()).labels(np.array([0]))
        else:
            self._cutoff = times[[times.argmax()]]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: ForecastingHorizon | None) -> Any:
        history = data.started(y, X)
        check_columns(getattr(self, "pretrained_columns_", {}), history.names(), renaming=True)
        self._network = self._learn(history, fh, self.training)
        self._history = history
        self.input_chunk_length_ = self._network.config.lookback
        self.output_chunk_length_ = self._network.config.horizon
        return self

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Any:
        history, mode = data.started(y, X), "auto" if self.training == "none" else self.training
        self.pretrained_: dict[str, Any] = storage.to_state(self._learn(history, fh, mode))
        self.pretrained_columns_: dict[str, list[str]] = expected_columns(history.names())
        return self

    def _learn(self, history: History, fh: Any, training: str) -> KoopmanNetwork:
        recipe, pretrained = (
            Recipe.of(vars(self) | {"training": training}),
            vars(self).get("pretrained_"),
        )
        horizon = None if fh is None or pretrained else int(data.horizons(history, fh)[0].max())
        panel = history.panel(least=defaults.MIN_OBSERVATIONS)
        horizon = horizon if horizon and horizon > 0 else None
        network, self._writes = recipe.fit(panel, vars(self), horizon, pretrained)
        return network

    def _update(self, y: pd.DataFrame, X: Any = None, update_params: bool = True) -> Any:
        history, new = data.updated(self._history, y, X)
        if update_params and self.training != "none":
            effort = self.random_state, self.batch_size, self.learning_rate
            refine(self._network, history, new, *effort)
        self._history = history
        self._move_cutoff(y, history)
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        values, index = self._forecast(fh, X, partial(inference.point_of, kind=self.point))
        return pd.DataFrame(values, index, self._history.columns)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: Any, alpha: Sequence[float]
    ) -> pd.DataFrame:
        values, index = self._forecast(fh, X, partial(inference.quantiles, levels=alpha))
        columns = pd.MultiIndex.from_product([self._history.columns, alpha])
        return pd.DataFrame(values.reshape(len(index), -1), index, columns)

    def _predict_proba(self, fh: ForecastingHorizon, X: Any, marginal: bool = True) -> Any:
        from knf_forecast.adapters.sktime.distribution import ForecastDistribution

        law, index = self._forecast(fh, X, inference.law)
        # The clocks of two series are set far apart, so that their paths are independent.
        law[..., -1] += (np.arange(len(law)) // len(fh) % 2 * _APART)[:, None]
        return ForecastDistribution(law, index, pd.Index(self._history.columns))

    def _predict_var(self, fh: ForecastingHorizon, X: Any = None, cov: bool = False) -> Any:
        if cov:
            message = "KNF gives variances only; for covariances, sample from `predict_proba`."
            warnings.warn(message, stacklevel=2)
        return self._predict_proba(fh, X).var()

    def _forecast(self, fh: ForecastingHorizon, X: Any, read: Any) -> tuple[np.ndarray, pd.Index]:
        history = data.knowing(self._history, X)
        steps, index = data.horizons(history, fh)
        history.check_inputs(steps - 1)
        tail = self._network.config.lookback + max(1 - int(steps.min()), 0)
        panel = history.panel(tail=tail, ahead=max(int(steps.max()), 0))
        values = inference.forecast_panel(self._network, panel, steps, read)
        return values.reshape(len(index), *values.shape[2:]), index

    def _subject(self, series: Any, X: Any, ahead: bool) -> ExplainedSeries:
        self.check_is_fitted()
        history = self._history
        if series is not None:
            history = data.restarted(history, convert_to(frames.tidy(series, "series"), _FRAMES))
        if len(history.series) != 1:
            raise ValueError(f"Pass one series to explain; there are {len(history.series)} here.")
        X = None if X is None else convert_to(frames.tidy(X, "X"), _FRAMES)
        history, steps = data.knowing(history, X), self.output_chunk_length_
        history.check_inputs(np.arange(-1, steps if ahead else 0)[None])
        panel, wrap = history.panel(ahead=steps), partial(data.wrap, history)
        return ExplainedSeries(self._network, panel, history.columns, wrap, history.inputs or ())

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_writes"}
        if "_history" in state:
            state["_network"] = storage.to_state(self._network)
            state["_history"] = self._history.to_state()
        return state | {"format_version": storage.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("format_version", 1)
        storage.check_version(version, "This saved KNFForecaster")
        self.__dict__.update(format1.sktime_state(state) if version == 1 else state)
        if "_history" in state:
            self._network = storage.from_state(state["_network"])
            self._history = History.from_state(state["_history"], TimeGrid)
