"""The Lightning module and the dataset through which a trainer carries out a training run."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import Dataset

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.training.run import FitSetup, TrainingRun
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.persistence.formats import check_version, version_stamp
from knf_forecast.persistence.models import model_for_weights, refuse_own_functions

_LOG_EVERY = 20
# So many of a batch's indices seed its random draw of windows.
_INDICES_IN_KEY = 4
# The key under which a checkpoint holds the state of the run.
_RUN_KEY = "course"


def keep_batch(batch: Any) -> Any:
    """Return a batch as it is: the collate function of datasets that gather whole batches."""
    return batch


class RunDataset(Dataset[Batch]):
    """What the data loader reads: random draws or, with counted epochs, every window in turn.

    `trainer` and `loader` are the settings of the Lightning trainer and of the data loader.
    """

    def __init__(
        self, schedule: Schedule, trainer: Mapping[str, Any], loader: Mapping[str, Any]
    ) -> None:
        self.schedule = schedule
        self._shuffled = loader.get("shuffle", True)
        self._windows_in_epoch = len(schedule.windows)
        if schedule.automatic:
            batches = schedule.steps_in_epoch * trainer.get("accumulate_grad_batches", 1)
            self._windows_in_epoch = batches * schedule.plan.batch_size
        if schedule.automatic and not self._shuffled:
            warnings.warn(
                "`shuffle=False` does not put the windows in order, since the automatic "
                "effort draws them at random. Pass `n_epochs` for ordered passes.",
                stacklevel=2,
            )
        if loader.get("persistent_workers"):
            schedule.epoch.share_memory_()

    def __len__(self) -> int:
        # Each member of the ensemble trains on its own share of a batch.
        return self._windows_in_epoch * self.schedule.windows.config.members

    def __getitems__(self, indices: Sequence[int]) -> Batch:
        if not self.schedule.automatic:
            return self.schedule.windows.at(np.asarray(indices) % self._windows_in_epoch)
        # Shuffled indices differ between epochs and between processes, and so do the draws. Too
        # few of them would come up again in a later epoch.
        key = indices[:_INDICES_IN_KEY]
        if not self._shuffled or len(key) < _INDICES_IN_KEY:
            key = [int(self.schedule.epoch), indices[0]]
        return self.schedule.draw(key, len(indices))


class TrainingModule(pl.LightningModule):
    """The hooks by which Lightning reports to a `TrainingRun`, and is steered by it.

    Outside `fitting`, as in darts' search for a learning rate, the hooks do nothing.
    """

    network: Any  # a `Model`. Saved weights and users' freeze patterns have this name in theirs.
    user_criterion: Criterion | None = None
    user_schedule = False  # whether the user's scheduler replaces the built-in learning rates
    fit_setup: FitSetup | None = None
    run: TrainingRun | None = None
    _resumed_state: Mapping[str, Any] | None = None

    @contextmanager
    def fitting(self, setup: FitSetup) -> Iterator[None]:
        """Have a trainer that runs within this block carry out the fit that `setup` describes."""
        self.fit_setup, self.network = setup, setup.model
        try:
            with torch.enable_grad():
                yield
        finally:
            self.fit_setup = self.run = self._resumed_state = None

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Load weights of any saved format, into a model of their kind."""
        if "network._extra_state" in state_dict:
            network = model_for_weights(self.network, _network_weights(state_dict))
            if self.fit_setup is not None and network is not self.network:
                raise ValueError(
                    "The checkpoint holds a network of other sizes than the one that this fit "
                    "trains, so the fit cannot resume from it. Start it afresh."
                )
            self.network = network
        return super().load_state_dict(state_dict, *args, **kwargs)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        strategy = self.trainer.strategy
        if isinstance(strategy, pl.strategies.DDPStrategy) and not self.network.config.is_paper:
            # Only pretraining has a loss for the weights that correlate sampled paths.
            strategy._ddp_kwargs.setdefault("find_unused_parameters", True)

    def loss_of(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """Return the training loss. Without a logger it is seldom logged, as that slows a step."""
        loss = self.network.training_loss(batch, self.user_criterion)
        is_last = batch_idx + 1 == self.trainer.num_training_batches
        is_logged = bool(self.trainer.loggers) or is_last or batch_idx % _LOG_EVERY in (0, 2)
        if self.run is not None and is_logged:
            # It is averaged over the processes, so that all of them stop together.
            mean_loss = self.trainer.strategy.reduce(loss.detach().clone())
            self.run.check_loss(float(mean_loss), self.global_step)
            self.log("train_loss", mean_loss, batch_size=len(batch.past), prog_bar=True)
        return loss

    def on_fit_start(self) -> None:
        # By now any checkpoint is loaded and the processes share their weights, and the data
        # loader's workers have not yet been given their copy of the schedule.
        super().on_fit_start()
        if self.fit_setup is not None:
            broadcast = self.trainer.strategy.broadcast
            self.run = TrainingRun(self.fit_setup, broadcast, self._resumed_state)

    def on_train_start(self) -> None:
        self.network.train()
        if self.run is not None:
            self._planned_steps = self.trainer.estimated_stepping_batches

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.run is None or self.user_schedule or not 0 < self._planned_steps < float("inf"):
            return
        done = self.global_step / self._planned_steps
        for group in self.trainer.optimizers[0].param_groups:
            peak_rate = group.setdefault("peak_lr", group["lr"])
            group["lr"] = peak_rate * self.run.rate_factor(done)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        limit = 1.0 if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        if self.run is not None:
            self.run.end_epoch(self.current_epoch + 1)

    def on_train_end(self) -> None:
        if self.run is None:
            return
        self.run.finish()
        # Lightning wrote its checkpoints before the run had made its last choices.
        for saver in self.trainer.checkpoint_callbacks:
            if isinstance(saver, pl.callbacks.ModelCheckpoint):
                self._complete_checkpoints(saver, self.run)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        refuse_own_functions(self.network, "A checkpoint")
        super().on_save_checkpoint(checkpoint)
        checkpoint.update(version_stamp())
        if self.run is not None:
            checkpoint[_RUN_KEY] = self.run.to_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        check_version(checkpoint.get("format_version", 1), "The checkpoint")
        if self.fit_setup is not None:
            self._resumed_state = checkpoint.get(_RUN_KEY)

    def _complete_checkpoints(self, saver: pl.callbacks.ModelCheckpoint, run: TrainingRun) -> None:
        """Write the last checkpoints again, and calibrate the model in the best one."""
        newest = saver.best_model_path if saver.monitor is None else ""
        for path in sorted({newest, saver.last_model_path} - {""}):
            self.trainer.save_checkpoint(path, weights_only=saver.save_weights_only)
        if saver.monitor is None or not saver.best_model_path:
            return
        strategy = self.trainer.strategy
        # Only the first process writes checkpoints, so only it is sure to have the file.
        checkpoint: Any = None
        if self.trainer.is_global_zero:
            checkpoint = strategy.checkpoint_io.load_checkpoint(
                saver.best_model_path, weights_only=False
            )
        weights = strategy.broadcast(checkpoint and _network_weights(checkpoint["state_dict"]))
        best = deepcopy(self.network)
        best.load_state_dict(weights)
        run.calibrate(best)
        if checkpoint is not None:
            checkpoint["state_dict"].update(best.state_dict(prefix="network."))
            strategy.save_checkpoint(checkpoint, saver.best_model_path)
        strategy.barrier()


def _network_weights(weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return the network's entries of a module's state dict, under the network's own names."""
    prefix = "network."
    return {name.removeprefix(prefix): v for name, v in weights.items() if name.startswith(prefix)}
