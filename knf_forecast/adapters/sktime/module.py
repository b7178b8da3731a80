"""The Lightning module through which `KNFForecaster` trains, since sktime brings none."""

from copy import deepcopy

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.training.plan import make_optimiser
from knf_forecast.core.training.run import FitSetup
from knf_forecast.fitting.lightning import RunDataset, TrainingModule, keep_batch
from knf_forecast.fitting.options import TrainingOptions
from knf_forecast.fitting.trainer import callbacks_of, quiet, with_progress


class ForecasterModule(TrainingModule):
    """A network, with the optimiser and the trainer that a forecaster's `options` ask for."""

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
