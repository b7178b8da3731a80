"""KNF as a darts model."""

import inspect
import os
import secrets
import tempfile
import zipfile
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from fnmatch import fnmatch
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
from knf_forecast.adapters.darts import data
from knf_forecast.adapters.darts.backtest import backtest
from knf_forecast.adapters.darts.data import InferenceWindows, Many, TrainingWindows
from knf_forecast.adapters.darts.module import KNFModule, check_likelihood
from knf_forecast.adapters.darts.onnx import export_onnx
from knf_forecast.analysis.explain import ExplainedSeries, explain_shift, explain_spectrum
from knf_forecast.analysis.spectrum import Spectrum
from knf_forecast.core import config as defaults
from knf_forecast.core import storage
from knf_forecast.core.config import Config, Layout, check_count, check_effort, resolve
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model import inference
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import private_generator
from knf_forecast.core.training import start
from knf_forecast.core.training.lightning import RunDataset, keep_batch
from knf_forecast.core.training.plan import BATCH_ROWS, epoch_batch_size
from knf_forecast.core.training.run import TrainingRun
from knf_forecast.core.training.trainer import (
    callbacks_of,
    check_trainer_options,
    for_one_device,
    quiet,
    sets_effort,
    with_progress,
)

# The name by which `enable_finetuning` reaches the forcing and the fitted operators.
_HISTORY_NAME = "network.members.0.control.history"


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
    non_negative
        Whether a series that has never been negative is taken to stay so, and may have effects
        that multiply. With False, zero means nothing, and forecasts follow any shift of the data.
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
        non_negative: bool = True,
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
            non_negative,
        )
        start.starts_warm(config, training)
        if training == "none" and (max_steps or n_epochs):
            raise ValueError("`max_steps` and `n_epochs` have no effect with training='none'.")
        if max_steps and (n_epochs or sets_effort(kwargs.get("pl_trainer_kwargs"))):
            raise ValueError("Give `max_steps` or a number of epochs, not both.")
        given = {"n_epochs": n_epochs or 1, "batch_size": batch_size or BATCH_ROWS}
        if kwargs.get("random_state") is None:
            # darts would draw a seed from numpy's global state, and so move it.
            given["random_state"] = secrets.randbits(31)
        if (options := kwargs.get("pl_trainer_kwargs")) and "callbacks" in options:
            self.model_params["pl_trainer_kwargs"] = {**options, "callbacks": callbacks_of(options)}
        with private_generator():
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

        `component` picks a column of a multivariate series.
        `feedback=False` leaves that operator out.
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
        model = cls(**config.arguments(), output_chunk_shift=config.shift, **kwargs)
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
        if self._counted_epochs(kwargs.get("epochs"), kwargs.get("trainer")) is None:
            probe._recipe = self._recipe | {"max_steps": steps}
        else:
            kwargs["epochs"] = steps
        return _guarded(TorchForecastingModel.lr_find)(probe, *args, **kwargs)

    @property
    def _requires_training(self) -> bool:
        return super()._requires_training and self._recipe["training"] != "none"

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
            self._columns = expected_columns(data.columns_of(*given))
        check_columns(self._columns, data.columns_of(*given))
        check_columns(self._columns, data.columns_of(series2seq(kwargs.get("val_series"))))
        return given, params

    def _build_train_dataset(
        self,
        series: Many,
        past_covariates: Many | None,
        future_covariates: Many | None,
        sample_weight: Many | str | None,
        max_samples_per_ts: int | None,
        stride: int = 1,
    ) -> TrainingWindows:
        check_count("stride", stride, 1)
        if max_samples_per_ts is not None:
            check_count("max_samples_per_ts", max_samples_per_ts, 1)
        weight = _process_sample_weight(sample_weight, series)
        aligned = {"past": past_covariates, "future": future_covariates, "weight": weight}
        panel = Panel(data.to_records(series, self.uses_static_covariates, **aligned))
        windows = Windows.of(panel, self._config(panel.layout), stride, max_samples_per_ts)
        return data.training_windows(series, **aligned, windows=windows)

    def _create_model(self, train_sample: Any) -> KNFModule:
        return self._module(self._config(data.layout_of(train_sample)))

    def _verify_dtypes(self, ds_output: Any) -> None:
        """Every dtype is welcome: the core casts."""

    def _setup_for_train(
        self,
        train_dataset: Any,
        val_dataset: Any = None,
        trainer: Any = None,
        verbose: bool | None = None,
        epochs: int = 0,
        dataloader_kwargs: dict[str, Any] | None = None,
        load_best: bool = False,
    ) -> dict[str, Any]:
        self._verify_train_dataset_type(train_dataset)
        if not self._requires_training:
            start.warn_untrained(epochs=epochs, trainer=trainer, val_series=val_dataset)
        loader, new = {"pin_memory": False, **(dataloader_kwargs or {})}, self.model is None
        counted = self._counted_epochs(epochs, trainer)
        run = self._plan(train_dataset, val_dataset, counted is None, loader)
        self.n_epochs = run.epochs if counted is None else counted
        loader["batch_size"] = run.loader_batch_size
        params = super()._setup_for_train(
            train_dataset, val_dataset, trainer, verbose, self.n_epochs, loader, load_best
        )
        module = params["model"]
        if new:
            mode = self._recipe["training"] if self._requires_training else "none"
            start.initialise(module.network, run.windows, mode, self._recipe["preset"])
        module.plan, params["datamodule"].run = run.plan, run
        given_loss = self.model_params.get("loss_fn") is not None
        # Not registered as a submodule: darts has done that, and the saved names must not change.
        object.__setattr__(module, "user_criterion", module.train_criterion if given_loss else None)
        return params

    def _counted_epochs(self, epochs: int | None, trainer: Any) -> int | None:
        """The user's number of epochs, in darts' order of precedence; -1 if it has no bound."""
        options = self.model_params.get("pl_trainer_kwargs") or {}
        for given in (epochs or None, options.get("max_epochs"), self._recipe["n_epochs"]):
            if given is not None:
                return given
        return -1 if trainer is not None or sets_effort(options) else None

    def _plan(self, train: Any, val: Any, automatic: bool, loader: dict[str, Any]) -> TrainingRun:
        """The run for these datasets. If they are ours, it takes over their `loader`."""
        ours, steps = isinstance(train, TrainingWindows), self._recipe["max_steps"]
        if val is not None and isinstance(val, TrainingWindows) != ours:
            raise TypeError("The training and validation datasets must be of one kind.")
        if not automatic and steps is not None:
            raise ValueError("Give `max_steps` or a number of epochs or a trainer, not both.")
        if automatic and not ours:
            raise ValueError("Training on your own dataset needs `n_epochs` or `epochs`.")
        panel = None if ours else data.sample_panel(train, self.output_chunk_shift)
        windows = train.windows if panel is None else Windows.of(panel, self._config(panel.layout))
        if ours and val is not None:
            val.windows = val.windows.unpadded()
        size = loader.get("batch_size", self.model_params.get("batch_size"))
        if not automatic:
            size = size or epoch_batch_size(windows.config.layout.channels, len(train))
        # A resumed run carries on as it began.
        warm = self.model is not None and not self.load_ckpt_path
        warm = warm or start.starts_warm(windows.config, self._recipe["training"])
        validation = val.windows if ours and val is not None else None
        run = TrainingRun(windows, warm, automatic, steps, size, validation)
        if ours:
            seed = int(torch.randint(2**31, ())) if automatic else 0
            train.run = RunDataset(run, seed, self.trainer_params, loader)
            loader.setdefault("collate_fn", keep_batch)
        return run

    def _setup_trainer(
        self, trainer: Any, model: Any, verbose: bool | None = None, epochs: int = 0
    ) -> Any:
        if trainer is not None:
            return trainer
        return self._init_trainer(with_progress(self.trainer_params, verbose), epochs)

    def _train(self, trainer: Any, model: Any, datamodule: Any, load_best: bool = False) -> None:
        if not self._requires_training:
            return super()._train(trainer, model, datamodule, load_best)
        run, dataset = datamodule.run, getattr(datamodule.train_dataset, "run", None)
        with model.following(run, dataset.seed if dataset else 0, self._refits_history()):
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

    def _refits_history(self) -> bool:
        """Whether `enable_finetuning` leaves the parts that regression fits free to change."""
        if not isinstance(self.enable_finetuning, dict):
            return True
        ((mode, patterns),) = self.enable_finetuning.items()
        return any(fnmatch(_HISTORY_NAME, pattern) for pattern in patterns) == (mode == "unfreeze")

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
        return self._least_history or self.input_chunk_length

    @property
    def min_train_series_length(self) -> int:
        return self.min_input_chunk_length + self._target_window_lengths[1]

    @property
    def _target_window_lengths(self) -> tuple[int, int]:
        # darts cuts a backtest's validation series by this, so it is the whole lookback.
        return self.input_chunk_length, self.output_chunk_length + self.output_chunk_shift

    def _panel(self, series: Many, past: Many | None, future: Many | None, steps: int) -> Panel:
        check_columns(self._columns, data.columns_of(series, past, future))
        records = data.to_records(
            series,
            self.uses_static_covariates,
            steps + self.output_chunk_shift,
            past=past,
            future=future,
        )
        panel, expected = Panel(records, least=1), self._network().config.layout
        if panel.layout != expected:
            raise ValueError(f"The model was fitted on {expected}, but was given {panel.layout}.")
        return inference.fitting_times(self._network(), panel)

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
        panel = self._panel(series, past_covariates, future_covariates, n)
        config = self._network().config
        first, last = (panel.lengths, panel.lengths) if bounds is None else np.asarray(bounds).T
        starts = first - config.lookback
        data.check_cover(series, past_covariates, "past", starts, last)
        data.check_cover(series, future_covariates, "future", starts, last + config.shift + n)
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
            raise ValueError(f"`series` must be one TimeSeries; received {type(series).__name__}.")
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
        return ExplainedSeries(
            network, panel, list(series.components), partial(data.wrap, series), *names
        )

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
        with tempfile.TemporaryDirectory() as folder, quiet():
            super().save(os.path.join(folder, path.name), clean)
            files = {path.with_name(p.name): p.read_bytes() for p in Path(folder).iterdir()}
            storage.write_together(files)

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
        return [*super()._ckpt_skipped_params, "training", "max_steps", "non_negative"]

    def _check_ckpt_parameters(self, tfm_save: Any) -> None:
        super()._check_ckpt_parameters(tfm_save)
        # `load_weights` shows the saved model nowhere else.
        self._columns = tfm_save._columns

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
