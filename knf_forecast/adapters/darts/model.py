"""`KNFModel`: KNF as a darts model. Its methods are in the files beside this one."""

import inspect
import secrets
from collections.abc import Mapping
from typing import Any

from darts.utils.serialization import add_safe_globals

from knf_forecast.adapters.darts.explaining import ExplainingHooks
from knf_forecast.adapters.darts.forecasting import ForecastingHooks
from knf_forecast.adapters.darts.module import check_likelihood
from knf_forecast.adapters.darts.planning import checked_config
from knf_forecast.adapters.darts.saving import SavingHooks
from knf_forecast.adapters.darts.training import TrainingHooks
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


class KNFModel(TrainingHooks, ForecastingHooks, ExplainingHooks, SavingHooks):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for darts.

    It takes unscaled series with gaps, alone or in lists, and past, future and static covariates.
    `fit` and `predict` take darts' arguments. `n` may exceed the output chunk with no
    autoregression, and a value whose `sample_weight` is zero is a gap.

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
