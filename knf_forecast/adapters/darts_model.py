"""KNF as a darts model. Saved models name this class: do not move it."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, wraps
from pathlib import Path
from typing import Any

import numpy as np
from darts import TimeSeries
from darts.models.forecasting.torch_forecasting_model import TorchForecastingModel
from darts.utils.serialization import add_safe_globals
from darts.utils.ts_utils import series2seq

from knf_forecast import prior
from knf_forecast.adapters import darts_data
from knf_forecast.adapters.darts_data import InferenceWindows, Many
from knf_forecast.adapters.darts_module import check_likelihood
from knf_forecast.adapters.darts_training import TrainedKNF
from knf_forecast.adapters.lightning import (
    check_trainer_options,
    is_main_process,
    keep_batch,
    quiet,
    sets_effort,
)
from knf_forecast.analysis.explain import Subject, explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core import config as defaults
from knf_forecast.core import inference
from knf_forecast.core.config import check_count, check_effort, resolve
from knf_forecast.core.panel import Panel
from knf_forecast.core.plan import BATCH_ROWS
from knf_forecast.core.storage import read_network, write_network


class KNFModel(TrainedKNF):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for darts.

    It takes unscaled series with gaps, alone or in lists, and past, future and static covariates.

    Parameters
    ----------
    input_chunk_length
        The lookback. Make it at least two of the longest cycles; shorter series are padded.
    output_chunk_length
        Steps that training forecasts; half the lookback, up to 48, by default. Any `n` can be
        predicted.
    output_chunk_shift
        Steps between the lookback and the first forecast step.
    segment_length
        Consecutive steps that an operator is fitted on; at most half the lookback.
    ensemble_size
        Networks that are trained side by side and averaged.
    preset
        "default", or "paper" for the paper's equations, trained from scratch.
    training
        "auto" adapts the shipped prior, "none" uses it as it is, and "scratch" does without it.
    architecture
        Switches that override the preset's, such as ``{"feedback": False}``.
    max_steps
        Optimiser steps, in place of the number that follows from the amount of data.
    n_epochs
        Passes over every window. If given, nothing is held out and all training is kept.
    batch_size
        Windows in each member's batch; 256 for one channel, and fewer for more, by default.
    use_static_covariates
        Whether to read the series' static covariates, if they have any.
    **kwargs
        The arguments of darts' torch models, such as `random_state`, `likelihood`, `loss_fn`,
        `optimizer_kwargs`, `add_encoders` and `pl_trainer_kwargs`.

    Examples
    --------
    >>> import numpy as np
    >>> from darts import TimeSeries
    >>> series = TimeSeries.from_values(np.sin(np.arange(60) * np.pi / 6))
    >>> len(KNFModel(input_chunk_length=24).fit(series, verbose=False).predict(12))
    12
    """

    def __init__(
        self,
        input_chunk_length: int,
        output_chunk_length: int | None = None,
        output_chunk_shift: int = 0,
        segment_length: int | None = None,
        ensemble_size: int = defaults.DEFAULT_MEMBERS,
        preset: str = defaults.DEFAULT_PRESET,
        training: str = defaults.DEFAULT_TRAINING,
        architecture: Mapping[str, Any] | None = None,
        max_steps: int | None = None,
        n_epochs: int | None = None,
        batch_size: int | None = None,
        use_static_covariates: bool = True,
        **kwargs: Any,
    ) -> None:
        check_effort(training, max_steps=max_steps, n_epochs=n_epochs, batch_size=batch_size)
        check_likelihood(kwargs.get("likelihood"))
        check_trainer_options(kwargs.get("pl_trainer_kwargs"))
        normalised = kwargs.get("use_reversible_instance_norm", True)
        defaults.check_choice("use_reversible_instance_norm", normalised, (True, False))
        if not normalised:
            architecture = {**(architecture or {}), "scaling": "none"}
        config = resolve(
            input_chunk_length,
            output_chunk_length,
            segment_length,
            ensemble_size,
            preset,
            architecture,
            output_chunk_shift,
        )
        prior.starts_warm(config, training)
        if training == "none" and (max_steps or n_epochs):
            raise ValueError("`max_steps` and `n_epochs` have no effect with training='none'.")
        if max_steps and (n_epochs or sets_effort(kwargs.get("pl_trainer_kwargs"))):
            raise ValueError("Give `max_steps` or a number of epochs, not both.")
        given = {"n_epochs": n_epochs or 1, "batch_size": batch_size or BATCH_ROWS}
        if kwargs.get("random_state") is None:
            # darts would draw a seed from numpy's global state, and so move it.
            given["random_state"] = secrets.randbits(31)
        super().__init__(**self._extract_torch_model_params(**{**self.model_params, **given}))
        self.trainer_params.setdefault("precision", "32-true")
        chunks = {"input_chunk_length": config.lookback, "output_chunk_length": config.horizon}
        chunks["output_chunk_shift"] = config.shift
        # The core normalises, so darts must not do it again.
        chunks["use_reversible_instance_norm"] = False
        self.pl_module_params = self._extract_pl_module_params(**{**self.model_params, **chunks})
        self._settings = config.to_dict()
        self._recipe = {
            "preset": preset,
            "training": training,
            "max_steps": max_steps,
            "n_epochs": n_epochs,
        }
        self._considers_static_covariates = use_static_covariates
        self._columns: dict[str, list[str]] = {}
        self._least_history: int | None = None

    def spectrum(
        self,
        series: TimeSeries | None = None,
        past_covariates: TimeSeries | None = None,
        future_covariates: TimeSeries | None = None,
        *,
        component: str | int | None = None,
        feedback: bool = True,
    ) -> Spectrum:
        """The Koopman modes at the last window of `series`, the training series by default.

        `component` picks a column of a multivariate series. `feedback=False` leaves that operator
        out.
        """
        subject = self._subject(
            series, past_covariates, future_covariates, self.output_chunk_length
        )
        return explain_spectrum(subject, component, feedback)

    def shift_score(
        self,
        series: TimeSeries | None = None,
        past_covariates: TimeSeries | None = None,
        future_covariates: TimeSeries | None = None,
    ) -> TimeSeries:
        """How far the lookback error has moved from its usual size, at each step, from
        the past alone.
        """
        return explain_shift(self._subject(series, past_covariates, future_covariates, 0))

    def export(self, path: str | Path) -> None:
        """Write the fitted network as `path` (.json) and a .safetensors file, for either
        estimator.
        """
        if is_main_process():
            write_network(path, self._network(), {"columns": self._columns})

    @classmethod
    def from_export(cls, path: str | Path, **kwargs: Any) -> "KNFModel":
        """A fitted model from either estimator's `export`; `kwargs` go to the constructor."""
        network, notes = read_network(path)
        model = cls(**network.config.arguments(), output_chunk_shift=network.config.shift, **kwargs)
        model._adopt(network)
        model._columns = notes.get("columns", {})
        return model

    @wraps(TorchForecastingModel.historical_forecasts)
    def historical_forecasts(self, series: Any, *args: Any, **kwargs: Any) -> Any:
        least = min(self.input_chunk_length, defaults.MIN_OBSERVATIONS)
        if kwargs.get("start") is None:
            reach = max(kwargs.get("forecast_horizon", 1), self.output_chunk_length)
            room = 2 * reach + self.output_chunk_shift
            least = darts_data.first_origin(series2seq(series), self.input_chunk_length, room)
        with self._padding_from(least):
            return super().historical_forecasts(series, *args, **kwargs)

    def untrained_model(self) -> "KNFModel":
        """A new model with the same arguments."""
        model = super().untrained_model()
        # A retraining backtest asks each fresh model where the next series may begin.
        model._least_history = self._least_history
        return model

    @property
    def min_input_chunk_length(self) -> int:
        return self._least_history or self.input_chunk_length

    @property
    def supports_static_covariates(self) -> bool:
        return True

    @property
    def supports_probabilistic_prediction(self) -> bool:
        return self.likelihood is not None

    @property
    def _ckpt_skipped_params(self) -> list[str]:
        return [*super()._ckpt_skipped_params, "training", "max_steps"]

    @contextmanager
    def _padding_from(self, least: int) -> Iterator[None]:
        """Let darts begin a backtest after `least` steps.

        Left on, every backtest would start there.
        """
        before, self._least_history = self._least_history, least
        try:
            yield
        finally:
            self._least_history = before

    def _setup_for_fit_from_dataset(self, series: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(series, TimeSeries | Sequence) or not len(series2seq(series)):
            raise TypeError(
                f"`series` must be a darts TimeSeries or a non-empty list of them; received "
                f"{type(series).__name__}. `TimeSeries.from_series` converts from pandas."
            )
        reach = self.output_chunk_length + self.output_chunk_shift
        if self.add_encoders and self.initialize_encoders().past_encoders:
            for index, one in enumerate(series2seq(series)):
                if len(one) <= reach:
                    raise ValueError(
                        f"darts' past encoders need more than the {reach} steps of the output "
                        f"chunk, but series {index} has {len(one)}."
                    )
        given, params = super()._setup_for_fit_from_dataset(series, *args, **kwargs)
        if self.model is None:
            self._columns = {}
            for label, group in zip(_GROUPS, given, strict=True):
                names = {tuple(one.components) for one in group or [] if one.width > 1}
                if len({frozenset(order) for order in names}) == 1:
                    self._columns[label] = [str(name) for name in group[0].components]
        self._check_columns(*given)
        self._check_columns(series2seq(kwargs.get("val_series")), None, None)
        # darts would keep an earlier fit's series, and a bare `predict` would forecast that.
        self.training_series = self.past_covariate_series = self.future_covariate_series = None
        return given, params

    def _check_columns(self, *groups: Many | None) -> None:
        for label, group in zip(_GROUPS, groups, strict=True):
            expected = self._columns.get(label)
            for index, one in enumerate(group or [] if expected else []):
                if list(one.components) != expected:
                    raise ValueError(
                        f"Entry {index} of `{label}` has the components "
                        f"{list(one.components)}, but "
                        f"the model was fitted on {expected}, in that order."
                    )

    def _panel(self, series: Many, past: Many | None, future: Many | None) -> Panel:
        self._check_columns(series, past, future)
        records = darts_data.to_records(
            series, self.uses_static_covariates, past=past, future=future
        )
        panel, expected = Panel(records, least=1), self._network().config.layout
        if panel.layout != expected:
            raise ValueError(f"The model was fitted on {expected}, but was given {panel.layout}.")
        return panel

    def _build_inference_dataset(
        self,
        n: int,
        series: Many,
        past_covariates: Many | None,
        future_covariates: Many | None,
        stride: int = 0,
        bounds: np.ndarray | None = None,
    ) -> InferenceWindows:
        check_count("n", n, 1, defaults.MAX_STEPS_AHEAD)
        panel = self._panel(series, past_covariates, future_covariates)
        config = self._network().config
        first, last = (panel.lengths, panel.lengths) if bounds is None else np.asarray(bounds).T
        starts = first - config.lookback
        darts_data.check_cover(series, past_covariates, "past", starts, last)
        darts_data.check_cover(series, future_covariates, "future", starts, last + config.shift + n)
        origins = [range(a, b + 1, stride or 1) for a, b in zip(first, last, strict=True)]
        return InferenceWindows(series, panel, config, n, origins)

    def _setup_for_predict_from_dataset(self, *args: Any, **kwargs: Any) -> Any:
        # darts' only warning here says that past covariates will be read ahead, which is untrue.
        return super()._setup_for_predict_from_dataset(*args, **kwargs | {"show_warnings": False})

    def _setup_for_predict(self, n: int, dataset: Any, **kwargs: Any) -> dict[str, Any]:
        loader = {"pin_memory": False, **(kwargs.get("dataloader_kwargs") or {})}
        if isinstance(dataset, InferenceWindows):
            loader.setdefault("collate_fn", keep_batch)
        steps = n * max(kwargs.get("num_samples", 1) // 8, 1)
        size = self.model_params.get("batch_size") or inference.batch_size(
            self._network().config, steps
        )
        kwargs["batch_size"] = kwargs.get("batch_size") or size
        kwargs["trainer"] = kwargs.get("trainer") or self._local_trainer()
        return super()._setup_for_predict(n, dataset, **{**kwargs, "dataloader_kwargs": loader})

    def _predict(self, *args: Any, **kwargs: Any) -> Any:
        with quiet(not self.model_params.get("show_warnings")):
            return super()._predict(*args, **kwargs)

    def _subject(self, series: Any, past: Any, future: Any, steps: int) -> Subject:
        network = self._network()
        series = self.training_series if series is None else series
        if not isinstance(series, TimeSeries):
            raise ValueError("Pass one TimeSeries to explain; only a lone training series is kept.")
        past = self.past_covariate_series if past is None else past
        future = self.future_covariate_series if future is None else future
        if self.encoders is not None and self.encoders.encoding_available:
            past, future = self.generate_fit_predict_encodings(max(steps, 1), series, past, future)
        length, lookback = len(series), self.input_chunk_length
        ahead = length + (steps + self.output_chunk_shift if steps else 0)
        darts_data.check_cover([series], series2seq(past), "past", [length - lookback], [length])
        darts_data.check_cover([series], series2seq(future), "future", [length - lookback], [ahead])
        panel = self._panel([series], series2seq(past), series2seq(future))
        return Subject(network, panel, list(series.components), partial(darts_data.wrap, series))


_GROUPS = ("series", "past_covariates", "future_covariates")

add_safe_globals([KNFModel])
