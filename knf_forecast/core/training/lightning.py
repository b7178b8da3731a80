"""Carry out a training run under Lightning, for both estimators."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Dataset

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.loss import Criterion, training_loss
from knf_forecast.core.training.plan import clip_gradients, make_optimiser
from knf_forecast.core.training.run import TrainingRun
from knf_forecast.core.training.trainer import callbacks_of, quiet, with_progress

_LOG_EVERY = 20


def keep_batch(batch: Any) -> Any:
    """The collate function for datasets that gather whole batches."""
    return batch


class RunDataset(Dataset[Batch]):
    """What a run's data loader reads: random draws, or with counted epochs every window in turn.

    `trainer` and `loader` are the settings of the Lightning trainer and of the data loader.
    """

    def __init__(
        self, run: TrainingRun, seed: int, trainer: Mapping[str, Any], loader: Mapping[str, Any]
    ) -> None:
        self.run, self.seed, self.shuffled = run, seed, loader.get("shuffle", True)
        self.size = len(run.windows)
        if run.automatic:
            batches = run.epoch_steps * trainer.get("accumulate_grad_batches", 1)
            self.size = batches * run.plan.batch_size
            if not self.shuffled:
                warnings.warn(
                    "`shuffle=False` does not put the windows in order, since the automatic "
                    "effort draws them at random. Pass `n_epochs` for ordered passes.",
                    stacklevel=2,
                )
        if loader.get("persistent_workers"):
            run.epoch.share_memory_()

    def __len__(self) -> int:
        # Each member trains on its own share of a batch.
        return self.size * self.run.windows.config.members

    def __getitems__(self, indices: Sequence[int]) -> Batch:
        if not self.run.automatic:
            return self.run.windows.at(np.asarray(indices) % self.size)
        # Shuffled indices differ between epochs and between ranks, and so do the draws.
        key = indices[:4] if self.shuffled else [int(self.run.epoch), indices[0]]
        return self.run.draw([self.seed, *key], len(indices))


class TrainingModule(pl.LightningModule):
    """The hooks by which a `TrainingRun` steers Lightning."""

    network: KoopmanNetwork
    run: TrainingRun | None = None
    user_criterion: Criterion | None = None
    user_schedule = False

    def loss_of(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """The training loss. Without a logger it is logged seldom, as that slows a step."""
        loss = training_loss(self.network, batch, self.user_criterion)
        last = batch_idx + 1 == self.trainer.num_training_batches
        logged = bool(self.trainer.loggers) or last or batch_idx % _LOG_EVERY in (0, 2)
        if self.run is not None and logged:
            # Averaged over ranks, so that all of them stop together.
            total = self.trainer.strategy.reduce(loss.detach().clone())
            self.run.watch(float(total), self.global_step)
            self.log("train_loss", total, batch_size=len(batch.past), prog_bar=True)
        return loss

    def on_train_start(self) -> None:
        self.network.train()
        if self.run is not None:
            self.run.begin(self.trainer.strategy.broadcast)
            self._total_steps = self.trainer.estimated_stepping_batches
            self.trainer.should_stop |= self.run.over

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.run is None or self.user_schedule or not 0 < self._total_steps < float("inf"):
            return
        progress = self.global_step / self._total_steps
        for group in self.trainer.optimizers[0].param_groups:
            share = self.run.rate(progress, group.get("control", False))
            group["lr"] = group.setdefault("peak_lr", group["lr"]) * share

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        if gradient_clip_val is None:
            clip_gradients(optimizer)
        else:
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        if self.run is not None:
            self.run.end_epoch(self.current_epoch)
            self.trainer.should_stop |= self.run.over

    def on_train_end(self) -> None:
        if self.run is not None:
            self.run.finish()
            self._rewrite_last_checkpoints()

    def _rewrite_last_checkpoints(self) -> None:
        """Lightning wrote them before the run had made its last choices."""
        for saver in self.trainer.checkpoint_callbacks:
            if isinstance(saver, pl.callbacks.ModelCheckpoint):
                newest = saver.best_model_path if saver.monitor is None else ""
                for path in sorted({newest, saver.last_model_path} - {""}):
                    self.trainer.save_checkpoint(path, weights_only=saver.save_weights_only)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.run is not None:
            checkpoint["course"] = self.run.to_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.run is not None:
            self.run.resume(checkpoint.get("course", {}))

    @contextmanager
    def following(self, run: TrainingRun, seed: int, regression: bool = True) -> Iterator[None]:
        """Train under `run`; if that fails, the network is left as it was."""
        self.run = run
        try:
            with run.prepared(self.network, seed, self.user_criterion, regression):
                with torch.enable_grad():
                    yield
        finally:
            self.run = None


class _PlainModule(TrainingModule):
    """The module for callers whose framework brings none."""

    def __init__(self, network: KoopmanNetwork, rate: float | None) -> None:
        super().__init__()
        self.network, self.rate = network, rate

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        return self.loss_of(batch, batch_idx)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        assert self.run is not None
        options = {"lr": self.rate} if self.rate else None
        return make_optimiser(self.network, self.run.plan, options=options)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device)


def train(
    network: KoopmanNetwork,
    run: TrainingRun,
    seed: int,
    options: Mapping[str, Any] | None,
    rate: float | None = None,
    verbose: bool | None = None,
    checkpoint: str | None = None,
) -> bool:
    """Carry out `run` with a trainer made from `options`, resuming any `checkpoint`.

    Returns whether this process is the one to write files: all do, unless the run was distributed.
    """
    options = deepcopy(dict(options or {}))
    dataset = RunDataset(run, seed, options, {})
    loader = DataLoader(dataset, run.loader_batch_size, shuffle=True, collate_fn=keep_batch)
    saves = any(isinstance(one, pl.callbacks.ModelCheckpoint) for one in callbacks_of(options))
    options = {"logger": False, "enable_checkpointing": saves, **options}
    if run.automatic:
        options["max_epochs"] = run.epochs
    module = _PlainModule(network, rate)
    with quiet(), module.following(run, seed):
        trainer = pl.Trainer(**with_progress(options, verbose))
        trainer.fit(module, loader, ckpt_path=checkpoint, weights_only=True)
    network.cpu().eval()
    return trainer.is_global_zero
