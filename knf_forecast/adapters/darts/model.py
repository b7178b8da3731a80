"""KNF as a darts model."""

import inspect
import secrets
import zipfile
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any

import numpy as np
import torch
from darts import TimeSeries
from darts.models.forecasting.torch_forecasting_model import (
    MixedCovariatesTorchModel,
    TorchForecastingModel,
)
from darts.utils.data.utils import _process_sample_weight
from darts.utils.serialization import add_safe_globals
from darts.utils.serialization.torch import load_ckpt_safely
from darts.utils.ts_utils import series2seq

from knf_forecast import format1
from knf_forecast.adapters.darts import data, planning
from knf_forecast.adapters.darts.backtest import backtest
from knf_forecast.adapters.darts.data import InferenceWindows, Many, TrainingWindows
from knf_forecast.adapters.darts.module import KNFModule, check_likelihood
from knf_forecast.adapters.darts.onnx import export_onnx
from knf_forecast.analysis.explain import ExplainedSeries, explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core import config as defaults
from knf_forecast.core import storage
from knf_forecast.core.config import Config, Layout, check_count
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.lookback import USUAL_LOOKBACK
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model import inference
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import private_generator
from knf_forecast.core.training import start
from knf_forecast.core.training.lightning import keep_batch
from knf_forecast.core.training.missed_cycle import warn_of_missed_cycle
from knf_forecast.core.training.plan import BATCH_ROWS
from knf_forecast.core.training.recipe import Recipe, config_of
from knf_forecast.core.training.trainer import (
    callbacks_of,
    for_one_device,
    quiet,
    with_progress,
)


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """One of darts' methods, safe from other threads' seeding and undone if it fails."""

    @wraps(method)
    def guarded(self: "KNFModel", *args: Any, **kwargs: Any) -> Any:
        before = dict(vars(self))
        try:
            with private_generator(), quiet(not self.model_params.get("show_warnings")):
                return method(self, *args, **kwargs)
        except BaseException:
            self.__dict__ = before
            raise

    return guarded


class KNFModel(MixedCovariatesTorchModel):
    """The Koopman Neural Forecaster (Wang, Dong, Arik and Yu, ICLR 2023) for darts.

    It takes unscaled series with gaps, alone or in lists, and past, future and static covariates.

    Parameters
    ----------
    input_chunk_length
        The lookback. By default `fit` picks it from the data. Make your own at least two of the
        longest cycles; shorter series are padded.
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
    non_negative
        Whether a series that has never been negative is taken to stay so, and may have effects
        that multiply. With False, zero means nothing, and forecasts follow any shift of the data.
    point
        What a point forecast is. The median has the least absolute error. Means add up, so choose
        "mean" for totals, and for intermittent demand, whose median is zero.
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

    # Set by darts, which ships no types.
    model: Any
    trainer: Any
    train_sample: Any
    pl_module_params: dict[str, Any]
    # After distributed training: this process's device, and whether it is the one to write files.
    _device: str | None = None
    _writes = True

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
        **kwargs: Any,
    ) -> None:
        arguments = self.model_params
        Recipe.of(arguments)
        check_likelihood(kwargs.get("likelihood"), point)
        normalised = kwargs.get("use_reversible_instance_norm", True)
        defaults.check_choice("use_reversible_instance_norm", normalised, (True, False))
        if not normalised:
            architecture = {**(architecture or {}), "scaling": "none"}
        config = config_of({**arguments, "architecture": architecture})
        start.starts_warm(config, training)
        if training == "none" and (max_steps or n_epochs):
            raise ValueError("`max_steps` and `n_epochs` have no effect with training='none'.")
        given = {"n_epochs": n_epochs or 1, "batch_size": batch_size or BATCH_ROWS}
        if kwargs.get("random_state") is None:
            # darts would draw a seed from numpy's global state, and so move it.
            given["random_state"] = secrets.randbits(31)
        if (options := kwargs.get("pl_trainer_kwargs")) and "callbacks" in options:
            self.model_params["pl_trainer_kwargs"] = {**options, "callbacks": callbacks_of(options)}
        with private_generator():
            super().__init__(**self._extract_torch_model_params(**{**self.model_params, **given}))
        self.trainer_params.setdefault("precision", "32-true")
        # darts asks for both lengths before `fit` has picked them.
        chunks = {"input_chunk_length": input_chunk_length or USUAL_LOOKBACK}
        chunks["output_chunk_length"] = (
            config.horizon if input_chunk_length else output_chunk_length or 1
        )
        chunks["output_chunk_shift"] = config.shift
        # The core normalises, so darts must not do it again.
        chunks["use_reversible_instance_norm"] = False
        self.pl_module_params = self._extract_pl_module_params(**{**self.model_params, **chunks})
        self._settings = config.to_dict()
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

        `component` picks a column of a multivariate series.
        `feedback=False` leaves that operator out.
        """
        given = series, past_covariates, future_covariates, self.output_chunk_length
        return explain_spectrum(self._subject(*given), component, feedback)

    def shift_score(
        self,
        series: TimeSeries | None = None,
        past_covariates: TimeSeries | None = None,
        future_covariates: TimeSeries | None = None,
    ) -> TimeSeries:
        """How unusual the newest lookback errors are at each step, judged by the past alone."""
        return explain_shift(self._subject(series, past_covariates, future_covariates, 0))

    def export(self, path: str | Path) -> None:
        """Write the network as `path` (.json) and a .safetensors file, for either estimator."""
        if self._writes:
            storage.write_network(path, self._network(), {"columns": self._columns})

    @classmethod
    def from_export(cls, path: str | Path, **kwargs: Any) -> "KNFModel":
        """A fitted model from either estimator's `export`; `kwargs` go to the constructor."""
        network, notes = storage.read_network(path)
        config = network.config
        model = cls(**config.arguments(kwargs), output_chunk_shift=config.shift, **kwargs)
        network.config = replace(config, point=model.model_params["point"])
        model.train_sample = data.sample_for(config)
        model.pl_module_params["train_sample_shape"] = model.train_sample.sample_shapes()
        model._hold(network)
        model.output_dim, model._fit_called = config.layout.channels, True
        model._columns, model.encoders = notes.get("columns", {}), model.initialize_encoders()
        model._update_covariates_use()
        return model

    def to_onnx(self, path: str | None = None, **kwargs: Any) -> None:
        """Export one output chunk, for any batch size and inputs of the training series' dtype."""
        self._network()
        dtype = torch.from_numpy(self.train_sample.past_target).dtype
        export_onnx(self.model, dtype, str(path or self._default_save_path() + ".onnx"), kwargs)

    @property
    def supports_static_covariates(self) -> bool:
        return True

    @property
    def supports_probabilistic_prediction(self) -> bool:
        return self.likelihood is not None

    # Training

    @_guarded
    @wraps(TorchForecastingModel.fit)
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        # darts would keep an earlier fit's series, and a bare `predict` would forecast that.
        self.training_series = self.past_covariate_series = self.future_covariate_series = None
        return super().fit(*args, **kwargs)

    fit_from_dataset = _guarded(TorchForecastingModel.fit_from_dataset)

    @wraps(TorchForecastingModel.lr_find)
    def lr_find(self, *args: Any, **kwargs: Any) -> Any:
        # On a copy, which may run for as many steps as the search has.
        probe, signature = deepcopy(self), inspect.signature(TorchForecastingModel.lr_find)
        steps = signature.bind(self, *args, **kwargs).arguments.get("num_training", 100)
        if self._recipe.epochs(kwargs.get("epochs"), "trainer" in kwargs) is None:
            probe.model_params["max_steps"] = steps
        else:
            kwargs["epochs"] = steps
        return _guarded(TorchForecastingModel.lr_find)(probe, *args, **kwargs)

    @property
    def _recipe(self) -> Recipe:
        return Recipe.of(self.model_params)

    @property
    def _requires_training(self) -> bool:
        return super()._requires_training and self.model_params["training"] != "none"

    @property
    def _picks_lengths(self) -> bool:
        """Whether the lookback is still to be picked."""
        return self.model is None and self.model_params["input_chunk_length"] is None

    def _set_lengths(self, config: Config) -> None:
        lengths = {name: getattr(config, name) for name in ("lookback", "horizon", "segment")}
        chunks = {"input_chunk_length": config.lookback, "output_chunk_length": config.horizon}
        self._settings, self.pl_module_params = (
            self._settings | lengths,
            self.pl_module_params | chunks,
        )

    def _setup_for_fit_from_dataset(self, series: Any, *args: Any, **kwargs: Any) -> Any:
        planning.check_series(series)
        if self._picks_lengths:
            panel = Panel(data.to_records(series2seq(series), False))
            warm = start.starts_warm(self._config(Layout()), self._recipe.training)
            self._set_lengths(config_of(self.model_params, panel, warm=warm))
        reach = self.output_chunk_length + self.output_chunk_shift
        if self.add_encoders and self.initialize_encoders().past_encoders:
            planning.check_room_for_encoders(series2seq(series), reach)
        given, params = super()._setup_for_fit_from_dataset(series, *args, **kwargs)
        if self.model is None:
            self._columns = expected_columns(data.columns_of(*given))
        check_columns(self._columns, data.columns_of(*given))
        check_columns(self._columns, data.columns_of(series2seq(kwargs.get("val_series"))))
        return given, params

    def _build_train_dataset(self, series: Many, stride: int = 1, **given: Any) -> TrainingWindows:
        past, future = given["past_covariates"], given["future_covariates"]
        weight = _process_sample_weight(given["sample_weight"], series)
        aligned = {"past": past, "future": future, "weight": weight}
        panel = Panel(data.to_records(series, self.uses_static_covariates, **aligned))
        windows = Windows.of(panel, self._config(panel.layout), stride, given["max_samples_per_ts"])
        return data.training_windows(series, past, future, weight, windows)

    def _create_model(self, train_sample: Any) -> KNFModule:
        return self._module(self._config(data.layout_of(train_sample)))

    def _verify_dtypes(self, ds_output: Any) -> None:
        """Every dtype is welcome: the core casts."""

    def _setup_for_train(self, train_dataset: Any, **given: Any) -> dict[str, Any]:
        self._verify_train_dataset_type(train_dataset)
        if self._picks_lengths and not isinstance(train_dataset, TrainingWindows):
            raise ValueError("Training on your own dataset needs `input_chunk_length`.")
        trainer, epochs, val = (given.get(name) for name in ("trainer", "epochs", "val_dataset"))
        if not self._requires_training:
            start.warn_untrained(epochs=epochs, trainer=trainer, val_series=val)
        loader = {"pin_memory": False, **(given.get("dataloader_kwargs") or {})}
        new, counted = self.model is None, self._recipe.epochs(epochs, trainer is not None)
        # A resumed run carries on as it began.
        trained, config = not new and not self.load_ckpt_path, self._config(Layout())
        run = planning.plan_run(
            self._recipe,
            config,
            (train_dataset, val),
            counted,
            trained,
            self.trainer_params,
            loader,
        )
        self.n_epochs = given["epochs"] = run.epochs if counted is None else counted
        given["dataloader_kwargs"] = loader | {"batch_size": run.loader_batch_size}
        params = super()._setup_for_train(train_dataset, **given)
        module = params["model"]
        if new:
            mode = self._recipe.training if self._requires_training else "none"
            start.initialise(module.network, run.windows, mode, self._recipe.preset)
        module.plan, params["datamodule"].run = run.plan, run
        given_loss = self.model_params.get("loss_fn") is not None
        # Not registered as a submodule: darts has done that, and the saved names must not change.
        object.__setattr__(module, "user_criterion", module.train_criterion if given_loss else None)
        return params

    def _setup_trainer(
        self, trainer: Any, model: Any, verbose: bool | None = None, epochs: int = 0
    ) -> Any:
        if trainer is not None:
            return trainer
        return self._init_trainer(with_progress(self.trainer_params, verbose), epochs)

    def _train(self, trainer: Any, model: Any, datamodule: Any, load_best: bool = False) -> None:
        if self._requires_training:
            self._follow_run(trainer, model, datamodule, load_best)
        else:
            super()._train(trainer, model, datamodule, load_best)
        if self.model_params["input_chunk_length"] is not None:
            warn_of_missed_cycle(model.network, datamodule.run.windows)

    def _follow_run(self, trainer: Any, model: Any, datamodule: Any, load_best: bool) -> None:
        run, dataset = datamodule.run, getattr(datamodule.train_dataset, "run", None)
        refits = planning.refits_history(self.enable_finetuning)
        with model.following(run, dataset.seed if dataset else 0, refits):
            if not any(w.requires_grad for w in model.parameters()):
                run.begin()
                run.finish()
                trainer.strategy.connect(model)
                self.model, self.trainer, self._fit_called = model, trainer, True
            else:
                super()._train(trainer, model, datamodule, load_best)
        self._device, self._writes = None, trainer.is_global_zero
        if trainer.world_size > 1:
            self.trainer, self._device = None, str(trainer.strategy.root_device)

    # Forecasting

    predict = _guarded(TorchForecastingModel.predict)
    predict_from_dataset = _guarded(TorchForecastingModel.predict_from_dataset)

    @wraps(TorchForecastingModel.historical_forecasts)
    def historical_forecasts(self, *args: Any, **kwargs: Any) -> Any:
        original = super().historical_forecasts

        def run(least_history: int, **arguments: Any) -> Any:
            # Only for this call: left on, darts would begin every later backtest there.
            before, self._least_history = self._least_history, least_history
            try:
                return original(**arguments)
            finally:
                self._least_history = before

        arguments = inspect.signature(original).bind(*args, **kwargs).arguments
        return backtest(self, run, dict(arguments))

    def untrained_model(self) -> "KNFModel":
        """A new model with the same arguments."""
        model = super().untrained_model()
        # A retraining backtest asks each fresh model where the next series may begin.
        model._least_history = self._least_history
        return model

    @property
    def min_input_chunk_length(self) -> int:
        least = defaults.MIN_OBSERVATIONS if self._picks_lengths else self.input_chunk_length
        return self._least_history or least

    @property
    def min_train_series_length(self) -> int:
        return self.min_input_chunk_length + self._target_window_lengths[1]

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        # darts cuts a backtest's validation series by this, so it is the whole lookback.
        return self.input_chunk_length, self.output_chunk_length + self.output_chunk_shift

    def _panel(self, series: Many, past: Many | None, future: Many | None, steps: int) -> Panel:
        check_columns(self._columns, data.columns_of(series, past, future))
        static, ahead = self.uses_static_covariates, steps + self.output_chunk_shift
        return Panel(data.to_records(series, static, ahead, past=past, future=future), least=1)

    def _build_inference_dataset(self, n: int, series: Many, **given: Any) -> InferenceWindows:
        check_count("n", n, 1, defaults.MAX_STEPS_AHEAD)
        past, future, network = (
            given["past_covariates"],
            given["future_covariates"],
            self._network(),
        )
        panel = inference.checked_panel(network, self._panel(series, past, future, n))
        config, bounds = network.config, given.get("bounds")
        first, last = (panel.lengths, panel.lengths) if bounds is None else np.asarray(bounds).T
        data.check_cover(series, past, "past", first - config.lookback, last)
        data.check_cover(series, future, "future", first - config.lookback, last + config.shift + n)
        origins = [
            range(a, b + 1, given.get("stride") or 1) for a, b in zip(first, last, strict=True)
        ]
        return InferenceWindows(series, panel, config, n, origins)

    def _setup_for_predict_from_dataset(self, *args: Any, **kwargs: Any) -> Any:
        # darts' only warning here says that past covariates will be read ahead, which is untrue.
        return super()._setup_for_predict_from_dataset(*args, **kwargs | {"show_warnings": False})

    def _setup_for_predict(self, n: int, dataset: Any, **kwargs: Any) -> dict[str, Any]:
        loader = {"pin_memory": False, **(kwargs.get("dataloader_kwargs") or {})}
        if isinstance(dataset, InferenceWindows):
            loader.setdefault("collate_fn", keep_batch)
        count = kwargs.get("num_samples", 1)
        inference.check_samples(count, n * self._network().config.layout.channels, len(dataset))
        steps = n * max(count // 8, 1)
        size = inference.batch_size(self._network().config, steps)
        kwargs["batch_size"] = kwargs.get("batch_size") or self._recipe.batch_size or size
        kwargs["trainer"] = kwargs.get("trainer") or self._local_trainer(kwargs.get("verbose"))
        return super()._setup_for_predict(n, dataset, **{**kwargs, "dataloader_kwargs": loader})

    def _local_trainer(self, verbose: bool | None = None) -> Any:
        options = for_one_device(self.trainer_params, self._device)
        options["enable_progress_bar"] |= bool(verbose)
        with quiet():
            return self._init_trainer(options, 1)

    def _subject(self, series: Any, past: Any, future: Any, steps: int) -> ExplainedSeries:
        network = self._network()
        series = self.training_series if series is None else series
        if series is None:
            raise ValueError("Pass one TimeSeries to explain; only a lone training series is kept.")
        if not isinstance(series, TimeSeries):
            raise ValueError(
                f"`series` must be one TimeSeries; received {type(series).__name__}. "
                + data.conversion(series)
            )
        past = self.past_covariate_series if past is None else past
        future = self.future_covariate_series if future is None else future
        if self.encoders is not None and self.encoders.encoding_available:
            past, future = self.generate_fit_predict_encodings(max(steps, 1), series, past, future)
        length, lookback = len(series), self.input_chunk_length
        ahead = length + (steps + self.output_chunk_shift if steps else 0)
        data.check_cover([series], series2seq(past), "past", [length - lookback], [length])
        data.check_cover([series], series2seq(future), "future", [length - lookback], [ahead])
        panel = self._panel([series], series2seq(past), series2seq(future), steps)
        names = [[] if one is None else list(one.components) for one in (future, past)]
        wrap = partial(data.wrap, series)
        return ExplainedSeries(network, panel, list(series.components), wrap, *names)

    # Saving

    def save(self, path: str | Path | None = None, clean: bool = False) -> None:
        """Write `path` and `path + ".ckpt"`. A failure leaves earlier files as they were."""
        if not self._writes:
            return
        path = Path(self._default_save_path() + ".pt" if path is None else path)
        if self.model is not None and self.trainer is None and not self.load_ckpt_path:
            self.trainer = self._local_trainer()
        if self.trainer is not None and self.trainer.model is None:
            self.trainer.strategy.connect(self.model)
        targets = {"model": path, "model.ckpt": path.with_name(f"{path.name}.ckpt")}
        with storage.staging(targets) as folder, quiet():
            super().save(str(folder / "model"), clean)

    @staticmethod
    def load(
        path: str | Path,
        pl_trainer_kwargs: dict[str, Any] | None = None,
        trusted: bool = False,
        **kwargs: Any,
    ) -> TorchForecastingModel:
        """Load what `save` wrote; the arguments are those of darts' own models."""
        for file in (Path(path), Path(f"{path}.ckpt")):
            if file.exists() and not zipfile.is_zipfile(file):
                raise ValueError(f"{file} is truncated, or was not written by `save`.")
        return TorchForecastingModel.load(str(path), pl_trainer_kwargs, trusted, **kwargs)

    def _load_from_checkpoint(self, file_path: str, trusted: bool = False, **kwargs: Any) -> Any:
        with private_generator():
            load = KNFModule.load_from_checkpoint
            return load_ckpt_safely(load, file_path, trusted=trusted, **kwargs)

    @property
    def _ckpt_skipped_params(self) -> list[str]:
        return [*super()._ckpt_skipped_params, "training", "max_steps", "non_negative", "point"]

    def _check_ckpt_parameters(self, tfm_save: Any) -> None:
        super()._check_ckpt_parameters(tfm_save)
        # `load_weights` shows the saved model nowhere else.
        self._columns = tfm_save._columns
        self._set_lengths(Config.from_dict(tfm_save._settings))

    def __getstate__(self) -> dict[str, Any]:
        unsaved = ("_module_path", "_module_name", "_device", "_writes")
        state = {k: v for k, v in super().__getstate__().items() if k not in unsaved}
        if self.model is not None:
            state["network"] = storage.to_state(self.model.network)
        return state | {"format_version": storage.FORMAT_VERSION}

    def __setstate__(self, d: dict[str, Any]) -> None:
        version = d.pop("format_version", None)
        storage.check_version(version, "This saved KNFModel")
        state = format1.darts_state(d) if version == 1 else d
        network = state.pop("network", None)
        super().__setstate__(state)
        if network is not None:
            self._hold(storage.from_state(network))

    def _config(self, layout: Layout) -> Config:
        return Config.from_dict(self._settings | {"layout": vars(layout)})

    def _module(self, config: Config) -> KNFModule:
        return KNFModule(config.to_dict(), storage.FORMAT_VERSION, **self.pl_module_params)

    def _hold(self, network: KoopmanNetwork) -> None:
        with private_generator():
            self.model = self._module(network.config).to(network.calibration.dtype)
        self.model.network = network

    def _network(self) -> KoopmanNetwork:
        if self.model is None or not self._fit_called:
            raise ValueError("The model must be fitted first.")
        return self.model.network


add_safe_globals([KNFModel, (KNFModel, format1.DARTS_MODEL)])
