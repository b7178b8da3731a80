"""How `KNFModel` turns darts' `fit` into a training course."""

from typing import Any

import torch
from darts.utils.data.utils import _process_sample_weight

from knf_forecast import prior
from knf_forecast.adapters import darts_data
from knf_forecast.adapters.darts_data import Many, TrainingWindows
from knf_forecast.adapters.darts_module import KNFModule
from knf_forecast.adapters.darts_saving import SavedKNF
from knf_forecast.adapters.lightning import (
    WindowSource,
    keep_batch,
    quiet,
    sets_effort,
    with_progress,
)
from knf_forecast.core.config import Config, Layout, check_count
from knf_forecast.core.panel import Panel
from knf_forecast.core.plan import default_batch_size
from knf_forecast.core.training import Course
from knf_forecast.core.windows import Windows


class TrainedKNF(SavedKNF):
    """darts' training hooks."""

    _settings: dict[str, Any]  # the resolved `Config`, before the data's layout is known
    _recipe: dict[str, Any]  # `preset`, `training`, `max_steps` and `n_epochs`, as given

    def _config(self, layout: Layout) -> Config:
        return Config.from_dict(self._settings | {"layout": vars(layout)})

    @property
    def _requires_training(self) -> bool:
        return super()._requires_training and self._recipe["training"] != "none"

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
        panel = Panel(darts_data.to_records(series, self.uses_static_covariates, **aligned))
        config = self._config(panel.layout)
        if (weights := panel.flat("weight")) is not None:
            if weights.shape[1] not in (1, config.layout.channels):
                raise ValueError("`sample_weight` must have one component, or one for each target.")
        windows = Windows.of(panel, config, stride, max_samples_per_ts)
        if not len(windows):
            raise ValueError(f"Every series is too short for `output_chunk_shift={config.shift}`.")
        starts, ends = windows.first - config.lookback, panel.lengths * (windows.counts > 0)
        darts_data.check_cover(series, past_covariates, "past", starts, ends - config.reach)
        darts_data.check_cover(series, future_covariates, "future", starts, ends)
        darts_data.check_cover(
            series, weight, "weight", starts + config.lookback + config.shift, ends
        )
        return TrainingWindows(windows, series[0])

    def _create_model(self, train_sample: Any) -> KNFModule:
        arrays = (
            train_sample.past_target,
            train_sample.past_covariates,
            train_sample.future_covariates,
        )
        channels, past, future = (0 if array is None else array.shape[1] for array in arrays)
        static = (
            0 if train_sample.static_covariates is None else train_sample.static_covariates.size
        )
        module = self._module(self._config(Layout(channels, past, future, static)))
        mode = self._recipe["training"] if self._requires_training else "none"
        prior.initialise(module.network, mode, self._recipe["preset"])
        return module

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
        ours, new = isinstance(train_dataset, TrainingWindows), self.model is None
        if val_dataset is not None and isinstance(val_dataset, TrainingWindows) != ours:
            raise TypeError("The training and validation datasets must be of one kind.")
        loader = dict(dataloader_kwargs or {})
        epochs = epochs or self._recipe["n_epochs"] or 0
        course = self._course(train_dataset, val_dataset, bool(epochs or trainer), loader)
        if ours:
            loader.setdefault("collate_fn", keep_batch)
            # Each member trains on its own share of a batch.
            train_dataset.source.passes = course.windows.config.members
        loader["batch_size"] = course.plan.batch_size * course.windows.config.members
        loader.setdefault("pin_memory", False)
        if not epochs:
            unbounded = -1 if "max_steps" in self.trainer_params else course.epochs
            epochs = (self.model_params.get("pl_trainer_kwargs") or {}).get("max_epochs", unbounded)
        self.n_epochs = epochs
        with quiet(not self.model_params.get("show_warnings")):
            params = super()._setup_for_train(
                train_dataset, val_dataset, trainer, verbose, epochs, loader, load_best
            )
        module = params["model"]
        if new:
            module.network.statistics |= course.windows.panel.statistics()
        module.plan, params["datamodule"].course = course.plan, course
        given_loss = self.model_params.get("loss_fn") is not None
        # Not registered as a submodule: darts has done that, and the saved names must not change.
        object.__setattr__(module, "user_criterion", module.train_criterion if given_loss else None)
        return params

    def _course(self, train: Any, val: Any, counted: bool, loader: dict[str, Any]) -> Course:
        """Plan the fit. `counted` says that the user gave epochs, which pass over every window."""
        ours = isinstance(train, TrainingWindows)
        if ours:
            windows = train.source.windows
        else:
            panel = darts_data.sample_panel(train)
            windows = Windows.of(panel, self._config(panel.layout))
        if ours and val is not None:
            val.source = WindowSource(val.source.windows.unpadded())
        counted = counted or sets_effort(self.model_params.get("pl_trainer_kwargs"))
        steps = self._recipe["max_steps"]
        if counted and steps is not None:
            raise ValueError("Give `max_steps` or a number of epochs or a trainer, not both.")
        if not ours and not counted:
            raise ValueError("Training on your own dataset needs `n_epochs` or `epochs`.")
        size = loader.get("batch_size", self.model_params.get("batch_size"))
        if counted:
            size = size or min(
                default_batch_size(windows.config.layout.channels), 32 + len(train) // 50
            )
        # A resumed run carries on as it began.
        warm = self.model is not None and not self.load_ckpt_path
        warm = warm or prior.starts_warm(windows.config, self._recipe["training"])
        validation = val.source.windows if ours and val is not None else None
        course = Course(windows, warm, not counted, steps, size, validation)
        if not counted:
            train.source = WindowSource(windows, course, int(torch.randint(2**31, ())))
        return course

    def _setup_trainer(
        self, trainer: Any, model: Any, verbose: bool | None = None, epochs: int = 0
    ) -> Any:
        if trainer is not None:
            return trainer
        return self._init_trainer(with_progress(self.trainer_params, verbose), epochs)

    def _train(self, trainer: Any, model: Any, datamodule: Any, load_best: bool = False) -> None:
        fitted = self.model is not None
        try:
            with (
                quiet(not self.model_params.get("show_warnings")),
                model.following(datamodule.course),
            ):
                super()._train(trainer, model, datamodule, load_best)
        except BaseException:
            self._fit_called = fitted
            raise
        if trainer.world_size > 1:
            self.trainer = None
