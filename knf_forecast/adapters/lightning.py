"""Run the core's training course under Lightning, for both estimators."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from tqdm.auto import tqdm

from knf_forecast.core.batch import Batch
from knf_forecast.core.loss import Criterion, training_loss
from knf_forecast.core.network import KoopmanNetwork
from knf_forecast.core.plan import clip_gradients
from knf_forecast.core.training import Course
from knf_forecast.core.windows import Windows

_LOG_EVERY = 20
_NOISE = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    "Total length of `list` across ranks is zero.*",
    "You have overridden `transfer_batch_to_device`.*",
    ".*number of training batches.*",
    ".*You defined a `validation_step`.*",
    r".*module\(s\) in eval mode.*",
)


def is_main_process() -> bool:
    """Whether this process is the one that writes files."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank() == 0
    return os.environ.get("RANK", "0") == "0"


def check_trainer_options(options: Mapping[str, Any] | None) -> None:
    """Refuse trainer settings that the network cannot honour."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"`pl_trainer_kwargs` must be a dict or None; received {options!r}.")
    precision = str((options or {}).get("precision", "32"))
    if precision not in ("32", "32-true", "64", "64-true"):
        raise ValueError(f"`precision` must be '32-true' or '64-true'; received {precision!r}.")


def sets_effort(options: Mapping[str, Any] | None) -> bool:
    """Whether trainer settings say how long to train."""
    return any((options or {}).get(name) is not None for name in ("max_epochs", "max_steps"))


@contextmanager
def quiet(active: bool = True) -> Iterator[None]:
    """Hold back Lightning's banners and its advice on data loading."""
    names = ("pytorch_lightning", "pytorch_lightning.utilities.rank_zero", "lightning_fabric")
    loggers = [logging.getLogger(name) for name in names if active]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NOISE if active else ():
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def keep_batch(batch: Any) -> Any:
    """The collate function for datasets that gather whole batches."""
    return batch


class WindowSource:
    """What a data loader reads: every window in turn, or a course's random draws."""

    def __init__(self, windows: Windows, course: Course | None = None, seed: int = 0) -> None:
        self.windows, self.course, self.seed = windows, course, seed
        self.passes, self.size = 1, len(windows)
        if course is not None:
            self.size = course.epoch_steps * course.plan.batch_size

    def __len__(self) -> int:
        return self.size * self.passes

    def batch(self, indices: Sequence[int]) -> Batch:
        """The windows for a sampler's indices."""
        if self.course is None:
            return self.windows.at(np.asarray(indices) % self.size)
        # The shuffled indices differ between epochs and between ranks, and so do the draws.
        return self.course.draw([self.seed, *indices[:4]], len(indices))


class Progress(pl.callbacks.ProgressBar):
    """One bar for the whole fit."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._enabled = True

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar = tqdm(
            desc="Training KNF",
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            leave=False,
            disable=not self._enabled,
        )

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._bar.close()
        self._bar = None


def with_progress(options: Mapping[str, Any], verbose: bool | None) -> dict[str, Any]:
    """Trainer settings with our bar, unless the user brought one or turned bars off."""
    callbacks = list(options.get("callbacks") or [])
    wanted = options.get("enable_progress_bar", True) if verbose is None else verbose
    own = any(isinstance(callback, pl.callbacks.ProgressBar) for callback in callbacks)
    callbacks += [Progress()] if wanted and not own else []
    added = {"callbacks": callbacks, "enable_progress_bar": wanted or own}
    return {"enable_model_summary": False, **options, **added}


class CourseModule(pl.LightningModule):
    """The hooks by which a `Course` steers Lightning."""

    network: KoopmanNetwork
    course: Course | None = None
    user_criterion: Criterion | None = None
    user_schedule = False

    def loss_of(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        """The training loss, logged now and then because logging costs a tenth of a step."""
        loss = training_loss(self.network, batch, self.user_criterion)
        last = batch_idx + 1 == self.trainer.num_training_batches
        if self.course is not None and (last or batch_idx % _LOG_EVERY in (0, 2)):
            # Averaged over ranks, so that all of them stop together.
            total = self.trainer.strategy.reduce(loss.detach().clone())
            self.course.watch(float(total), self.global_step)
            self.log("train_loss", total, batch_size=len(batch.past), prog_bar=True)
        return loss

    def on_train_start(self) -> None:
        self.network.train()
        if self.course is not None:
            self.course.begin(self.network, self.user_criterion, self.trainer.strategy.broadcast)
            self._total_steps = self.trainer.estimated_stepping_batches

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.course is None or self.user_schedule or not 0 < self._total_steps < float("inf"):
            return
        progress = self.global_step / self._total_steps
        for group in self.trainer.optimizers[0].param_groups:
            share = self.course.rate(progress, group.get("control", False))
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
        if self.course is not None:
            self.course.end_epoch(self.current_epoch)

    def on_train_end(self) -> None:
        if self.course is not None:
            self.course.finish()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.course is not None:
            checkpoint["course"] = self.course.state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.course is not None:
            self.course.state = dict(checkpoint.get("course", {}))

    @contextmanager
    def following(self, course: Course) -> Iterator[None]:
        """Train under `course`; if that fails, the weights are left as they were."""
        self.course = course
        try:
            with torch.enable_grad():
                yield
        except Exception:
            course.abandon()
            raise
        finally:
            self.course = None
            self.network.zero_grad()
