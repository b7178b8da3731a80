"""The methods by which sktime asks `KNFForecaster` to fit and to pretrain."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from sktime.forecasting.base import BaseForecaster

from knf_forecast.adapters.drafts import all_or_nothing
from knf_forecast.adapters.sktime import data
from knf_forecast.adapters.sktime.base import KNFBase
from knf_forecast.adapters.sktime.horizon import resolve_horizon
from knf_forecast.adapters.sktime.module import ForecasterModule
from knf_forecast.core.config import MIN_OBSERVATIONS, check_bounds
from knf_forecast.core.data.columns import check_columns, expected_columns
from knf_forecast.core.data.history import History
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.randomness import seeded
from knf_forecast.fitting import start
from knf_forecast.fitting.fit import fit
from knf_forecast.fitting.options import TrainingOptions, config_of
from knf_forecast.fitting.trainer import is_first_process
from knf_forecast.persistence.files import check_archive
from knf_forecast.persistence.formats import FORMAT_VERSION, check_version
from knf_forecast.persistence.models import from_state, new_model, to_state

UNUSED_WITHOUT_TRAINING = ("max_steps", "batch_size", "learning_rate", "resume_from")


class TrainingHooks(KNFBase):
    """The part of `KNFForecaster` that fits. Every fit starts from what `pretrain` left, if any."""

    fit = all_or_nothing(BaseForecaster.fit)
    pretrain = all_or_nothing(BaseForecaster.pretrain)

    @all_or_nothing
    def fit_predict(self, y: Any, X: Any = None, fh: Any = None, X_pred: Any = None) -> Any:
        """Fit to `y` and `X`, and return the forecast for `fh` given `X_pred`, or else `X`."""
        # sktime's own method would keep what an earlier fit knew of the times.
        return self.fit(y, X, fh).predict(X=X if X_pred is None else X_pred)

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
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
        self.pretrained_: dict[str, Any] = to_state(network)
        self.pretrained_columns_: dict[str, list[str]] = expected_columns(history.column_names())
        self.pretrained_categories_: data.SavedCategories = categories
        return self

    def _train_network(self, history: History, fh: Any, options: TrainingOptions) -> Model:
        """Return a network fitted to `history`, and note whether this process is to write files."""
        panel = history.panel(least=MIN_OBSERVATIONS)
        trains, is_new = options.training != "none", not hasattr(self, "pretrained_")
        with seeded(self.random_state) as seed:
            network: Model
            if is_new:
                horizon = 0 if fh is None else int(resolve_horizon(history, fh).steps.max())
                arguments = vars(self) | {"training": options.training}
                network = new_model(config_of(arguments, panel, horizon if horizon > 0 else None))
            else:
                network = start.adapted_to(from_state(self.pretrained_), panel, trains)
                bounds = check_bounds(self.bounds)
                network.config = replace(network.config, point=self.point, bounds=bounds)
            if is_new and not trains:
                start.warn_of_unused(**{name: vars(self)[name] for name in UNUSED_WITHOUT_TRAINING})
            windows = Windows.of(panel, network.config)
            if not isinstance(network, StagedModel):
                if trains:
                    start.warn_of_old_model("It forecasts these series with what it had learned.")
                self._writes = is_first_process(options.pl_trainer_kwargs)
                return network
            if trains and options.resume_from is not None and _is_old(Path(options.resume_from)):
                start.warn_of_old_model(f"The fit does not resume from {options.resume_from}.")
                options = replace(options, resume_from=None)
            schedule = options.schedule(windows, not is_new, options.counted_epochs(), seed)
            module = ForecasterModule(network, options)
            fitted = fit(network, options, schedule, module.carry_out, is_new=is_new)
        if options.takes_steps(schedule):
            self._writes = module.trainer.is_global_zero
        else:
            self._writes = is_first_process(options.pl_trainer_kwargs)
        return fitted.cpu()


def _is_old(checkpoint: Path) -> bool:
    """Return whether a checkpoint is of a retired format. Refuse a damaged one, or a later one."""
    if not checkpoint.is_file():
        # Lightning also takes keywords and addresses, and reports a path that does not exist.
        return False
    check_archive(checkpoint)
    version = torch.load(checkpoint, "cpu", weights_only=True).get("format_version", 1)
    check_version(version, checkpoint)
    return version < FORMAT_VERSION
