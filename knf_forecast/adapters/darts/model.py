"""`KNFModel`: the public arguments and methods of KNF as a darts model."""

import inspect
import secrets
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd
import pytorch_lightning as pl
from darts import TimeSeries
from darts.typing import TimeSeriesLike
from darts.utils.serialization import add_safe_globals

from knf_forecast.adapters.darts.forecasting import ForecastingHooks
from knf_forecast.adapters.darts.module import check_likelihood
from knf_forecast.adapters.darts.planning import checked_config
from knf_forecast.adapters.darts.saving import SavingHooks
from knf_forecast.adapters.darts.training import TrainingHooks
from knf_forecast.analysis.changes.table import explain_changes
from knf_forecast.analysis.explain import explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core import config as defaults
from knf_forecast.core.data.lookback import USUAL_LOOKBACK
from knf_forecast.core.randomness import private_generator
from knf_forecast.core.training.plan import BATCH_ROWS
from knf_forecast.fitting.trainer import callbacks_of
from knf_forecast.persistence.format1_pickles import DARTS_MODEL


class _ConstructorSignature:
    """Gives `help` and notebooks the signature of a class's own `__init__`.

    They would otherwise show that of darts' metaclass, which is `(*args, **kwargs)`.
    """

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        signature = inspect.signature(owner.__init__)
        without_self = list(signature.parameters.values())[1:]
        return signature.replace(parameters=without_self, return_annotation=signature.empty)


class KNFModel(TrainingHooks, ForecastingHooks, SavingHooks):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for darts.

    It takes unscaled series with gaps, alone or in lists, and past, future and static covariates.

    Parameters
    ----------
    input_chunk_length
        The lookback: the most steps that a forecast reads. By default `fit` picks up to 1,100 from
        the data. Make your own at least two of the longest cycles; a series may be shorter.
    output_chunk_length
        Steps that training, `to_onnx` and `spectrum` forecast; up to 48 by default. Any `n` can be
        predicted.
    output_chunk_shift
        Steps between the lookback and the first forecast step.
    segment_length
        The most lags of the operators that are fitted to the history, or the paper preset's
        segment; at most half the lookback.
    ensemble_size
        Networks that are trained side by side and averaged.
    preset
        "default", or "paper" for the paper's equations, trained from scratch.
    training
        "auto" fits the effects and the operators. It also tunes the pretrained weights if there is
        much data, or if any argument concerns training or checkpoints. "none" uses those weights
        alone and fits nothing, and "scratch" starts from random ones.
    architecture
        Switches that override the preset's, such as ``{"calendar": False}``. With one that the
        pretrained weights do not fit, such as `hidden_size`, the network trains from scratch.
    max_steps
        Optimiser steps, in place of the number that follows from the amount of data. From eight
        on, they are rounded up to fill eight epochs.
    n_epochs
        Passes over every window. If given, nothing is held out and all training is kept.
    batch_size
        Windows in each member's batch. By default they are fewer the longer and wider a window is.
    use_static_covariates
        Whether to read the series' static covariates, if they have any.
    non_negative
        Whether a series that has never been negative is taken to stay so, and may have effects
        that multiply, and whether a running total is taken never to fall. With False, zero means
        nothing, and forecasts follow any shift of the data.
    point
        What a point forecast is. The median has the least absolute error. Means add up, so choose
        "mean" for totals, and for intermittent demand, whose median is zero.
    bounds
        The least and the greatest value that the series can take, such as ``(0, 100)``; either may
        be None. Forecasts stay inside, and data outside is an error. A lower bound replaces the
        zero of `non_negative`.
    holidays
        The public calendar whose holidays the series keep, as a country's code, such as "ES", or
        with a subdivision, such as "ES-MD". Without one, holidays are learned from the data.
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

    # Saved models name the class by its public path, so that this file is free to move.
    __module__ = "knf_forecast"
    __signature__ = _ConstructorSignature()

    def __init__(
        self,
        input_chunk_length: int | None = None,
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
        non_negative: bool = True,
        point: str = defaults.DEFAULT_POINT,
        bounds: defaults.Bounds | None = None,
        holidays: str | None = None,
        **kwargs: Any,
    ) -> None:
        """Check the arguments, which the class's docstring describes. `fit` builds the network."""
        # darts' metaclass has recorded every argument, with its default, in `model_params`.
        arguments = self.model_params
        check_likelihood(kwargs.get("likelihood"), point)
        config = checked_config(arguments)
        trainer_options = kwargs.get("pl_trainer_kwargs") or {}
        if "callbacks" in trainer_options:
            # Lightning also takes a lone callback, but darts needs a list.
            callbacks = callbacks_of(trainer_options)
            arguments["pl_trainer_kwargs"] = {**trainer_options, "callbacks": callbacks}

        # darts needs numbers here; each fit replaces them with those that suit its data.
        for_darts = {"n_epochs": n_epochs or 1, "batch_size": batch_size or BATCH_ROWS}
        if kwargs.get("random_state") is None:
            # darts would draw a seed from numpy's global state, and so move it.
            for_darts["random_state"] = secrets.randbits(31)
        with private_generator():
            super().__init__(**self._extract_torch_model_params(**arguments | for_darts))
        # The core casts its inputs, so float64 series need no float64 weights.
        self.trainer_params.setdefault("precision", "32-true")

        for_module = {
            # A backtest needs a lookback to choose its first origin, even before `fit` picks one.
            "input_chunk_length": input_chunk_length or USUAL_LOOKBACK,
            "output_chunk_length": config.horizon if input_chunk_length else output_chunk_length,
            "output_chunk_shift": config.shift,
            # The core normalises, so darts must not do it again.
            "use_reversible_instance_norm": False,
        }
        self.pl_module_params = self._extract_pl_module_params(**arguments | for_module)
        self._settings = config.to_dict()
        self._considers_static_covariates = use_static_covariates
        self._columns: dict[str, list[str]] = {}

    def fit(
        self,
        series: TimeSeriesLike,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
        val_series: TimeSeriesLike | None = None,
        val_past_covariates: TimeSeriesLike | None = None,
        val_future_covariates: TimeSeriesLike | None = None,
        trainer: pl.Trainer | None = None,
        verbose: bool | None = None,
        epochs: int = 0,
        max_samples_per_ts: int | None = None,
        dataloader_kwargs: dict[str, Any] | None = None,
        sample_weight: TimeSeriesLike | str | None = None,
        val_sample_weight: TimeSeriesLike | str | None = None,
        stride: int = 1,
        load_best: bool = False,
    ) -> Self:
        """Fit the model and return it. A second fit goes on from the current weights.

        Parameters
        ----------
        series
            One series or a list of any lengths, unscaled. NaN marks a missing value.
        past_covariates, future_covariates
            One for each series: inputs that are known up to a forecast's origin, or beyond it.
        val_series, val_past_covariates, val_future_covariates
            Data that picks the best epoch, calibrates the intervals and gives `val_loss`. Without
            it, only a network that trains from scratch holds the latest windows out for that.
        trainer
            A Lightning trainer, in place of one made from `pl_trainer_kwargs`.
        verbose
            Whether to show a progress bar. By default one is shown.
        epochs
            Passes over every window, in place of `n_epochs`. With neither, the amount of training
            follows from the data.
        max_samples_per_ts
            Train on only this many of each series' latest windows.
        dataloader_kwargs
            Arguments for torch's `DataLoader`.
        sample_weight, val_sample_weight
            How much each target value counts: series with one column or one for each component,
            or "linear" or "exponential" for weights that grow towards the end. A value of weight
            zero is a gap, which no lookback reads either.
        stride
            Steps between one training window and the next.
        load_best
            Whether to end with the checkpoint of least `val_loss`. It needs `val_series` and
            `save_checkpoints=True`.
        """
        return super().fit(
            series=series,
            past_covariates=past_covariates,
            future_covariates=future_covariates,
            val_series=val_series,
            val_past_covariates=val_past_covariates,
            val_future_covariates=val_future_covariates,
            trainer=trainer,
            verbose=verbose,
            epochs=epochs,
            max_samples_per_ts=max_samples_per_ts,
            dataloader_kwargs=dataloader_kwargs,
            sample_weight=sample_weight,
            val_sample_weight=val_sample_weight,
            stride=stride,
            load_best=load_best,
        )

    def predict(
        self,
        n: int,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
        trainer: pl.Trainer | None = None,
        batch_size: int | None = None,
        verbose: bool | None = None,
        n_jobs: int = 1,
        roll_size: int | None = None,
        num_samples: int = 1,
        dataloader_kwargs: dict[str, Any] | None = None,
        mc_dropout: bool = False,
        predict_likelihood_parameters: bool = False,
        show_warnings: bool = True,
        random_state: int | None = None,
    ) -> TimeSeriesLike:
        """Return a forecast of `n` steps for one series, or a list of forecasts for a list.

        Parameters
        ----------
        n
            Steps to forecast, after any `output_chunk_shift`. It may exceed the output chunk.
        series
            What to forecast from; by default the training series, if there was only one.
        past_covariates
            Needed over the lookback, and never read beyond the end of `series`. Of a lookback that
            `fit` picked they need cover only the newest part, of at most 512 steps.
        future_covariates
            Needed over those same steps, the shift and the `n` steps.
        trainer
            A Lightning trainer. By default one device is used.
        batch_size
            Windows to forecast at once; by default the model's, or as many as keep memory small.
        verbose
            Whether to show a progress bar. By default none is shown.
        n_jobs
            Processes that turn the forecasts into `TimeSeries`.
        roll_size
            If below `output_chunk_length`, the paper preset encodes its window again after so many
            steps. The default network forecasts all steps at once, and has nothing to roll.
        num_samples
            Paths to sample, for a model with a `likelihood`.
        dataloader_kwargs
            Arguments for torch's `DataLoader`.
        mc_dropout
            Must be False, since the network has no dropout.
        predict_likelihood_parameters
            Whether to return the quantiles, or the Gaussian's parameters, for all `n` steps.
        show_warnings
            Whether darts may warn about these arguments.
        random_state
            A seed for the samples.
        """
        return super().predict(
            n=n,
            series=series,
            past_covariates=past_covariates,
            future_covariates=future_covariates,
            trainer=trainer,
            batch_size=batch_size,
            verbose=verbose,
            n_jobs=n_jobs,
            roll_size=roll_size,
            num_samples=num_samples,
            dataloader_kwargs=dataloader_kwargs,
            mc_dropout=mc_dropout,
            predict_likelihood_parameters=predict_likelihood_parameters,
            show_warnings=show_warnings,
            random_state=random_state,
        )

    def spectrum(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
        *,
        component: str | int | None = None,
        feedback: bool = True,
    ) -> Spectrum | list[Spectrum]:
        """Return the Koopman modes at the last window of `series`, by default the training series.

        A list of series gives a list. `component` picks a column of a multivariate series.
        `feedback=False` leaves the feedback operator out.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, True)
        spectra = []
        for subject in subjects:
            spectra.append(explain_spectrum(subject, component, feedback))
        return spectra[0] if isinstance(series, TimeSeries | None) else spectra

    def shift_score(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
    ) -> TimeSeriesLike:
        """Return how unusual the newest lookback errors are at each step, given its past alone.

        A list of series gives a list.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, False)
        scores = explain_shift(subjects)
        return scores[0] if isinstance(series, TimeSeries | None) else scores

    def changes(
        self,
        series: TimeSeriesLike | None = None,
        past_covariates: TimeSeriesLike | None = None,
        future_covariates: TimeSeriesLike | None = None,
    ) -> pd.DataFrame:
        """Return a table of what changed in `series` and when, with a row for each event.

        `series` is one series or a list, and by default the training series. The columns are
        `series` (the position in the list), `component`, `start`, `detected`, `kind` and `size`.
        `kind` is "spike", "level", "pattern", "variance", or "effect: " and a covariate's name.
        `detected` is the first time at which the data up to then showed the event.
        """
        subjects = self._series_to_explain(series, past_covariates, future_covariates, False)
        return explain_changes(subjects)

    @property
    def supports_static_covariates(self) -> bool:
        """True: static covariates, also text, are read unless `use_static_covariates=False`."""
        return True

    @property
    def supports_probabilistic_prediction(self) -> bool:
        """Whether `predict` can draw samples, which needs a `likelihood`."""
        return self.likelihood is not None


# darts loads only the classes that it knows. Files of format 1 name this one by an older path.
add_safe_globals([KNFModel, (KNFModel, DARTS_MODEL)])
