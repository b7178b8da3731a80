"""The methods by which darts asks `KNFModel` to fit."""

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import asdict
from functools import wraps
from pathlib import Path
from typing import Any

from darts.models.forecasting.torch_forecasting_model import (
    TorchForecastingModel,
    _get_checkpoint_folder,
)
from darts.utils.data.utils import _process_sample_weight
from darts.utils.ts_utils import series2seq

from knf_forecast.adapters.darts import planning
from knf_forecast.adapters.darts.base import KNFBase, by_name, isolated
from knf_forecast.adapters.darts.datasets import TrainingWindows, layout_of, training_windows
from knf_forecast.adapters.darts.module import KNFModule
from knf_forecast.adapters.darts.series import Many, columns_of, to_records, without_weightless
from knf_forecast.adapters.darts.static import static_categories, static_columns
from knf_forecast.adapters.drafts import all_or_nothing
from knf_forecast.core.config import Layout
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.run import FitSetup, TrainingRun
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.fitting import start
from knf_forecast.fitting.fit import fit
from knf_forecast.fitting.lightning import RunDataset, keep_batch
from knf_forecast.fitting.options import TrainingOptions, config_of
from knf_forecast.fitting.trainer import with_progress
from knf_forecast.tables import categories


class TrainingHooks(KNFBase):
    """The part of `KNFModel` that fits.

    darts' `fit` builds datasets, then the module and the trainer, and then calls `_train`. These
    hooks convert at each of those steps, and `_train` hands over to the shared `fit`.
    """

    # True on the copy that searches for a learning rate, which darts sets up but never trains.
    _searches_rate = False

    @isolated
    @all_or_nothing
    @wraps(TorchForecastingModel.fit)
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        # darts would keep an earlier fit's series, and a bare `predict` would forecast that.
        self.training_series = self.past_covariate_series = self.future_covariate_series = None
        self._prepare_to_fit()
        super().fit(*args, **kwargs)
        given = by_name(super().fit, *args, **kwargs)
        if self.training_series is not None and given["sample_weight"] is not None:
            (weight,) = _process_sample_weight(given["sample_weight"], [self.training_series])
            self.training_series = without_weightless(self.training_series, weight)
        return self

    fit_from_dataset = isolated(all_or_nothing(TorchForecastingModel.fit_from_dataset))

    def _prepare_to_fit(self) -> None:
        """Give the fit a module of its own, or today's settings if it has no network to train."""
        is_retired = self.model is not None and not isinstance(self.model.network, StagedModel)
        if is_retired and self._requires_training:
            start.warn_of_old_model("This fit does not go on from its weights.")
            self.model = self.trainer = self.train_sample = self.load_ckpt_path = None
            self._fit_called = False
        if self.model is not None:
            # The fit gives the module its new network, and a shallow copy shares its table of them.
            self.model = copy(self.model)
            self.model._modules = dict(self.model._modules)
        else:
            # Those of a model that was saved before it was fitted may be an earlier release's.
            self._settings = planning.checked_config(self.model_params).to_dict()
            # `load` may have replaced these, and darts would then follow the series' dtype.
            self.trainer_params = {"precision": "32-true", **self.trainer_params}

    @wraps(TorchForecastingModel.lr_find)
    def lr_find(self, *args: Any, **kwargs: Any) -> Any:
        # The search runs on a copy, which may take as many steps as the search has.
        probe = deepcopy(self)
        probe._searches_rate = True
        probe._prepare_to_fit()
        given = by_name(super().lr_find, *args, **kwargs)
        given |= given.pop("fit_kwargs")
        options = TrainingOptions.of(self.model_params)
        if options.counted_epochs(given.get("epochs"), given.get("trainer") is not None) is None:
            probe.model_params["max_steps"] = given["num_training"]
        else:
            given["epochs"] = given["num_training"]
        return isolated(TorchForecastingModel.lr_find)(probe, **given)

    @property
    def _requires_training(self) -> bool:
        return super()._requires_training and self.model_params["training"] != "none"

    def _fit_options(self, loader: Mapping[str, Any] | None) -> TrainingOptions:
        """Return the options of a fit that was given `loader` as its `dataloader_kwargs`."""
        arguments = self.model_params | {
            "training": self.model_params["training"] if self._requires_training else "none",
            "batch_size": (loader or {}).get("batch_size", self.model_params["batch_size"]),
            "dataloader_kwargs": loader or None,
            "resume_from": self.load_ckpt_path,
        }
        return TrainingOptions.of(arguments)

    def _setup_for_fit_from_dataset(self, series: Any, *args: Any, **kwargs: Any) -> Any:
        """Pick any lengths that were left out, and check the series' columns."""
        planning.check_series(series)
        if self._picks_lengths:
            panel = Panel(to_records(series2seq(series), False))
            # darts' own arguments may have changed the architecture.
            architecture = vars(self._config(Layout()).architecture)
            arguments = self.model_params | {"architecture": architecture}
            self._set_lengths(config_of(arguments, panel))
        if self.add_encoders and self.initialize_encoders().past_encoders:
            steps_ahead = self.output_chunk_length + self.output_chunk_shift
            planning.check_room_for_encoders(series2seq(series), steps_ahead)
        if self.model is None and self.considers_static_covariates:
            self._static_categories = categories.to_state(static_categories(series2seq(series)))
        inputs, params = super()._setup_for_fit_from_dataset(series, *args, **kwargs)
        if self.model is None:
            static = static_columns(inputs[0]) if self.considers_static_covariates else {}
            self._columns = expected_columns(columns_of(*inputs) | static)
        check_columns(self._columns, columns_of(*inputs))
        self._check_validation_and_static_columns(inputs[0], kwargs)
        return inputs, params

    def _check_validation_and_static_columns(self, series: Many, given: Mapping[str, Any]) -> None:
        """Refuse swapped columns in the validation data or in the static covariates.

        `given` holds `fit`'s arguments. Covariates may have other names than in training.
        """
        held_out = series2seq(given.get("val_series"))
        check_columns(self._columns, columns_of(held_out))
        check_columns(self._columns, static_columns([*series, *(held_out or ())]), renaming=True)
        # The fitted columns include those that darts' encoders add, so these are compared as given.
        names = ("past_covariates", "future_covariates")
        training = columns_of(None, *(series2seq(given.get(name)) for name in names))
        validation = columns_of(None, *(series2seq(given.get(f"val_{name}")) for name in names))
        check_columns(expected_columns(training), validation, renaming=True)

    def _build_train_dataset(self, series: Many, stride: int = 1, **given: Any) -> TrainingWindows:
        past = given["past_covariates"]
        future = given["future_covariates"]
        weight = _process_sample_weight(given["sample_weight"], series)
        if weight is not None:
            series = [without_weightless(*pair) for pair in zip(series, weight, strict=True)]
        panel = Panel(self._records(series, past=past, future=future, weight=weight))
        windows = Windows.of(panel, self._config(panel.layout), stride, given["max_samples_per_ts"])
        return training_windows(series, past, future, weight, windows)

    def _create_model(self, train_sample: Any) -> KNFModule:
        return self._module(self._settings | {"layout": asdict(layout_of(train_sample))})

    def _verify_dtypes(self, ds_output: Any) -> None:
        """Accept every dtype, since the core casts its inputs."""

    def _setup_for_train(self, train_dataset: Any, **given: Any) -> dict[str, Any]:
        """Schedule the fit, and have darts build the module, data loaders and trainer for it."""
        self._verify_train_dataset_type(train_dataset)
        is_ours = isinstance(train_dataset, TrainingWindows)
        if not is_ours:
            self._prepare_to_fit()
            if self._picks_lengths:
                raise ValueError("Training on your own dataset needs `input_chunk_length`.")
        trainer = given.get("trainer")
        validation = given.get("val_dataset")
        if not self._requires_training:
            start.warn_of_unused(epochs=given.get("epochs"), trainer=trainer, val_series=validation)
        if isinstance(validation, TrainingWindows):
            validation.windows = validation.windows.unpadded()
        options = self._fit_options(given.get("dataloader_kwargs"))
        loader = {"pin_memory": False, **(given.get("dataloader_kwargs") or {})}
        epochs = options.counted_epochs(given.get("epochs"), trainer is not None)
        # A run that resumes from a checkpoint keeps the schedule that it began with.
        trained = self.model is not None and not self.load_ckpt_path
        config = self._config(Layout())
        schedule = planning.schedule_for(
            options, config, train_dataset, validation, epochs, trained
        )
        if is_ours:
            train_dataset.for_training = RunDataset(schedule, self.trainer_params, loader)
            loader.setdefault("collate_fn", keep_batch)
        self.n_epochs = given["epochs"] = schedule.epochs if epochs is None else epochs
        given["dataloader_kwargs"] = loader | {"batch_size": schedule.loader_batch_size}
        params = super()._setup_for_train(train_dataset, **given)
        module = params["model"]
        planning.check_freeze_patterns(self.enable_finetuning, module)
        module.plan = schedule.plan
        criterion = None
        if self.model_params.get("loss_fn") is not None:
            criterion = planning.criterion_for(module.train_criterion, [train_dataset, validation])
        # It must not become a submodule: darts has registered the loss, and saved names must stay.
        object.__setattr__(module, "user_criterion", criterion)
        if self._searches_rate and self.model is None:
            windows = schedule.windows
            start.initialise(module.network, windows, options.training, options.preset)
        # darts passes all of these on to `_train`.
        return params | {"options": options, "schedule": schedule}

    def _setup_trainer(
        self, trainer: Any, model: Any, verbose: bool | None = None, epochs: int = 0
    ) -> Any:
        if trainer is not None:
            return trainer
        return self._init_trainer(with_progress(self.trainer_params, verbose), epochs)

    def _train(self, options: TrainingOptions, schedule: Schedule, **for_darts: Any) -> None:
        """Fit the network. `for_darts` holds the module, the trainer and the data loaders."""
        module, trainer = for_darts["model"], for_darts["trainer"]
        has_free_weights = any(weight.requires_grad for weight in module.parameters())

        def train(setup: FitSetup) -> None:
            if not has_free_weights:
                # Lightning cannot train a model whose every weight is frozen.
                TrainingRun(setup, broadcast=lambda value: value).finish()
                return
            with module.fitting(setup):
                TorchForecastingModel._train(self, **for_darts)

        module.network = fit(
            module.network,
            options,
            schedule,
            train,
            is_new=self.model is None,
            criterion=module.user_criterion,
            refits_regression=planning.refits_regression(self.enable_finetuning),
        )
        if not (has_free_weights and options.takes_steps(schedule)):
            self._adopt(module, trainer)
        self._writes = trainer.is_global_zero
        self._device = None
        if trainer.world_size > 1:
            # Each process then forecasts alone, on its own device, with a trainer of its own.
            self._device = str(trainer.strategy.root_device)
            self.trainer = None

    def _adopt(self, module: KNFModule, trainer: Any) -> None:
        """Mark the model as fitted without running the trainer, and write its one checkpoint."""
        trainer.strategy.connect(module)
        self.model = module
        self.trainer = trainer
        self.load_ckpt_path = None
        self._fit_called = True
        if self.save_checkpoints:
            folder = _get_checkpoint_folder(self.work_dir, self.model_name)
            trainer.save_checkpoint(Path(folder, "last-epoch=0.ckpt"))
