"""Hand the arguments and the history of a `KNFForecaster` to the shared fit."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from knf_forecast.core.config import MIN_OBSERVATIONS, check_bounds
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.history import History
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.randomness import seeded
from knf_forecast.core.training.plan import make_optimiser
from knf_forecast.core.training.run import FitSetup
from knf_forecast.fitting import start
from knf_forecast.fitting.fit import fit
from knf_forecast.fitting.lightning import RunDataset, TrainingModule, keep_batch
from knf_forecast.fitting.options import TrainingOptions, config_of
from knf_forecast.fitting.trainer import callbacks_of, is_first_process, quiet, with_progress
from knf_forecast.persistence.files import check_archive
from knf_forecast.persistence.formats import FORMAT_VERSION, check_version
from knf_forecast.persistence.models import from_state, new_model

UNUSED_WITHOUT_TRAINING = ("max_steps", "batch_size", "learning_rate", "resume_from")


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Raise an error if the forecaster's arguments are invalid."""
    TrainingOptions.of(arguments)
    config_of(arguments)


def fit_history(
    arguments: Mapping[str, Any],
    options: TrainingOptions,
    history: History,
    horizon: int | None,
    pretrained: Mapping[str, Any] | None,
) -> tuple[Model, bool]:
    """Return a network fitted to `history`, and whether this process is the one to write files.

    `horizon` is the furthest step that is to be forecast, if that is known. `pretrained` is the
    saved state of the network that sktime's `pretrain` left, if it was called.
    """
    trains = options.training != "none"
    panel = history.panel(least=MIN_OBSERVATIONS)
    with seeded(arguments["random_state"]) as seed:
        network: Model
        if pretrained is None:
            horizon = horizon if horizon and horizon > 0 else None
            network = new_model(
                config_of({**arguments, "training": options.training}, panel, horizon)
            )
        else:
            network = start.adapted_to(from_state(pretrained), panel, trains)
            bounds = check_bounds(arguments["bounds"])
            network.config = replace(network.config, point=arguments["point"], bounds=bounds)
        if pretrained is None and not trains:
            start.warn_of_unused(**{name: arguments[name] for name in UNUSED_WITHOUT_TRAINING})
        windows = Windows.of(panel, network.config)
        if not isinstance(network, StagedModel):
            if trains:
                start.warn_of_old_model("It forecasts these series with what it had learned.")
            return network, is_first_process(options.pl_trainer_kwargs)
        if trains and options.resume_from is not None and _is_old(Path(options.resume_from)):
            start.warn_of_old_model(f"The fit does not resume from {options.resume_from}.")
            options = replace(options, resume_from=None)
        schedule = options.schedule(windows, pretrained is not None, options.counted_epochs(), seed)
        module = _Module(network, options)
        fitted = fit(network, options, schedule, module.carry_out, is_new=pretrained is None)
    if options.takes_steps(schedule):
        return fitted.cpu(), module.trainer.is_global_zero
    return fitted, is_first_process(options.pl_trainer_kwargs)


def _is_old(checkpoint: Path) -> bool:
    """Return whether a checkpoint is of a retired format. Refuse a damaged one, or a later one."""
    if not checkpoint.is_file():
        # Lightning also takes keywords and addresses, and reports a path that does not exist.
        return False
    check_archive(checkpoint)
    version = torch.load(checkpoint, "cpu", weights_only=True).get("format_version", 1)
    check_version(version, checkpoint)
    return version < FORMAT_VERSION


class _Module(TrainingModule):
    """The Lightning module of a forecaster, since sktime brings none."""

    def __init__(self, network: StagedModel, options: TrainingOptions) -> None:
        super().__init__()
        self.network = network
        self.options = options

    def carry_out(self, setup: FitSetup) -> None:
        """Build a trainer from the user's settings, and run the gradient training with it."""
        schedule = setup.schedule
        settings = deepcopy(dict(self.options.pl_trainer_kwargs or {}))
        dataset = RunDataset(schedule, settings, {})
        loader = DataLoader(
            dataset, schedule.loader_batch_size, shuffle=True, collate_fn=keep_batch
        )
        saves = any(isinstance(one, pl.callbacks.ModelCheckpoint) for one in callbacks_of(settings))
        settings = {"logger": False, "enable_checkpointing": saves, **settings}
        if schedule.automatic:
            settings["max_epochs"] = schedule.epochs
        with quiet(), self.fitting(setup):
            trainer = pl.Trainer(**with_progress(settings, self.options.verbose))
            trainer.fit(self, loader, ckpt_path=self.options.resume_from, weights_only=True)

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        return self.loss_of(batch, batch_idx)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        assert self.fit_setup is not None
        rate = self.options.learning_rate
        plan = self.fit_setup.schedule.plan
        return make_optimiser(self.network, plan, options={"lr": rate} if rate else None)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device)
