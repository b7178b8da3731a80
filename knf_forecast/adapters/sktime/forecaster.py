"""`KNFForecaster`: KNF as an sktime forecaster. Its methods are in the files beside this one."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from knf_forecast.adapters.drafts import all_or_nothing
from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.explaining import ExplainingHooks
from knf_forecast.adapters.sktime.forecasting import ForecastingHooks
from knf_forecast.adapters.sktime.saving import SavingHooks
from knf_forecast.adapters.sktime.training import TrainingHooks
from knf_forecast.adapters.sktime.updating import UpdatingHooks
from knf_forecast.core import config as defaults
from knf_forecast.fitting.options import TrainingOptions, config_of


class KNFForecaster(TrainingHooks, UpdatingHooks, ForecastingHooks, ExplainingHooks, SavingHooks):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for sktime.

    A series, a panel or a hierarchy trains one network. `X` holds inputs known in advance, as
    numbers, text or pandas categories, and any `past_covariates`. A fit or an update that fails
    leaves the forecaster as it was.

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
        weights. With "none", `fit` uses the pretrained weights, or what `pretrain`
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
        """Raise an error if the arguments are invalid."""
        TrainingOptions.of(vars(self))
        config_of(vars(self))

    @all_or_nothing
    def set_params(self, **params: Any) -> Self:
        """Set parameters, and keep a network that came from `pretrain` or `from_export`.

        That network fixes the lengths and the architecture. To change those, call `reset` first.
        """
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
        if hasattr(self, "pretrained_"):
            fixed = params.keys() & set(defaults.SHARED_ARGUMENTS) - {"point", "bounds"}
            for name in sorted(fixed):
                if params[name] != self.get_params().get(name):
                    raise ValueError(
                        f"The pretrained network fixes `{name}`. Leave that parameter as it is, or "
                        "discard the network with `reset()` first."
                    )
        return self._set_params_at("pretrained", params)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return small settings for sktime's checks."""
        shared = {"random_state": 0, "verbose": False}
        lengths = {"input_chunk_length": 4, "output_chunk_length": 3}
        return [shared, {**lengths, "training": "none", **shared}]
