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
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import seeded
from knf_forecast.core.training.plan import make_optimiser
from knf_forecast.core.training.run import FitSetup
from knf_forecast.core.training.sampler import WindowSampler
from knf_forecast.fitting import start
from knf_forecast.fitting.fit import fit
from knf_forecast.fitting.lightning import RunDataset, TrainingModule, keep_batch
from knf_forecast.fitting.options import TrainingOptions, config_of
from knf_forecast.fitting.trainer import callbacks_of, quiet, with_progress
from knf_forecast.persistence.files import check_archive
from knf_forecast.persistence.formats import find_format
from knf_forecast.persistence.networks import from_state, network_for_weights

UNUSED_WITHOUT_TRAINING = ("max_steps", "batch_size", "learning_rate", "resume_from")


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Raise an error if the forecaster's arguments are invalid."""
    TrainingOptions.of(arguments)
    config_of(arguments)


def fit_history(
    arguments: Mapping[str, Any],
    history: History,
    horizon: int | None,
    pretrained: Mapping[str, Any] | None,
) -> tuple[KoopmanNetwork, bool]:
    """Return a network fitted to `history`, and whether this process is the one to write files.

    `horizon` is the furthest step that is to be forecast, if that is known. `pretrained` is the
    saved state of the network that sktime's `pretrain` left, if it was called.
    """
    options = TrainingOptions.of(arguments)
    trains = options.training != "none"
    panel = history.panel(least=MIN_OBSERVATIONS)
    with seeded(arguments["random_state"]) as seed:
        if pretrained is None:
            horizon = horizon if horizon and horizon > 0 else None
            network = KoopmanNetwork(config_of(arguments, panel, horizon))
        else:
            network = start.adapted_to(from_state(pretrained), panel, trains)
            bounds = check_bounds(arguments["bounds"])
            network.config = replace(network.config, point=arguments["point"], bounds=bounds)
        if pretrained is None and not trains:
            start.warn_of_unused(**{name: arguments[name] for name in UNUSED_WITHOUT_TRAINING})
        if trains and options.resume_from is not None:
            network = _network_to_resume(network, Path(options.resume_from))
        windows = Windows.of(panel, network.config)
        schedule = options.schedule(windows, pretrained is not None, options.counted_epochs())
        module = _Module(network, options)
        sampler = WindowSampler(schedule, seed)
        fit(network, options, sampler, module.carry_out, is_new=pretrained is None)
    return network.cpu().eval(), module.writes_files


def _network_to_resume(network: KoopmanNetwork, checkpoint: Path) -> KoopmanNetwork:
    """Return a network with the parts of the one in a checkpoint, which may be of an old format."""
    if not checkpoint.is_file():
        # Lightning also takes keywords and addresses, and reports a path that does not exist.
        return network
    check_archive(checkpoint)
    saved = torch.load(checkpoint, "cpu", weights_only=True)
    find_format(saved.get("format_version", 1), checkpoint)
    return network_for_weights(network, saved["state_dict"])


class _Module(TrainingModule):
    """The Lightning module of a forecaster, since sktime brings none."""

    def __init__(self, network: KoopmanNetwork, options: TrainingOptions) -> None:
        super().__init__()
        self.network = network
        self.options = options
        # After distributed training, only the first process writes files.
        self.writes_files = True

    def carry_out(self, setup: FitSetup) -> None:
        """Build a trainer from the user's settings, and run the gradient training with it."""
        schedule = setup.sampler.schedule
        settings = deepcopy(dict(self.options.pl_trainer_kwargs or {}))
        dataset = RunDataset(setup.sampler, settings, {})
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
        self.writes_files = trainer.is_global_zero

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        return self.loss_of(batch, batch_idx)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        assert self.fit_setup is not None
        rate = self.options.learning_rate
        plan = self.fit_setup.sampler.schedule.plan
        return make_optimiser(self.network, plan, options={"lr": rate} if rate else None)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device)
