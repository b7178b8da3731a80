"""Set up Lightning's `Trainer`: check its settings, give it a progress bar, and quieten it."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import pytorch_lightning as pl
import torch
from tqdm.auto import tqdm

# Advice from Lightning that does not apply to this model.
_IRRELEVANT_WARNINGS = (
    ".*does not have many workers.*",
    ".*LeafSpec.*",
    "Total length of `list` across ranks is zero.*",
    "You have overridden `transfer_batch_to_device`.*",
    ".*number of training batches.*",
    ".*You defined a `validation_step`.*",
    r".*module\(s\) in eval mode.*",
)


def check_trainer_options(options: Mapping[str, Any] | None) -> None:
    """Refuse trainer settings that the network cannot honour."""
    if options is not None and not isinstance(options, Mapping):
        raise ValueError(f"`pl_trainer_kwargs` must be a dict or None; received {options!r}.")
    precision = str((options or {}).get("precision", "32"))
    if precision not in ("32", "32-true", "64", "64-true"):
        raise ValueError(f"`precision` must be '32-true' or '64-true'; received {precision!r}.")


def sets_effort(options: Mapping[str, Any] | None) -> bool:
    """Return whether trainer settings say how long to train; `max_steps=-1` does not."""
    options = options or {}
    return options.get("max_epochs") is not None or options.get("max_steps") not in (None, -1)


def concerns_training(options: Mapping[str, Any] | None) -> bool:
    """Return whether trainer settings say more than where to compute and whether to show a bar."""
    options = options or {}
    neutral = ("accelerator", "devices", "precision", "enable_progress_bar", "enable_model_summary")
    others = {name: value for name, value in options.items() if name not in neutral}
    others["callbacks"] = any(
        not isinstance(one, pl.callbacks.ProgressBar) for one in callbacks_of(options)
    )
    # These values are Lightning's ways to switch a setting off.
    return any(value not in (None, False, -1) for value in others.values())


def is_first_process(options: Mapping[str, Any] | None) -> bool:
    """Return whether this process would be the first of a trainer with these settings."""
    placement = ("accelerator", "devices", "num_nodes", "strategy", "plugins")
    given = {name: value for name, value in (options or {}).items() if name in placement}
    if not given:
        return True
    with quiet():
        return pl.Trainer(**deepcopy(given), barebones=True).is_global_zero


def callbacks_of(options: Mapping[str, Any]) -> list[pl.Callback]:
    """Return the callbacks among trainer settings, where Lightning also takes a lone one."""
    given = options.get("callbacks") or []
    return [given] if isinstance(given, pl.Callback) else list(given)


def for_one_device(options: Mapping[str, Any], trained_on: str | None) -> dict[str, Any]:
    """Return settings under which each process forecasts alone, on the device it trained on."""
    devices = options.get("devices")
    if trained_on is not None and trained_on.startswith("cuda:"):
        devices = [torch.device(trained_on).index]
    elif isinstance(devices, str) and "," in devices:
        devices = [int(devices.split(",")[0])]
    else:
        devices = list(devices[:1]) if isinstance(devices, list | tuple) else 1
    kept = [c for c in callbacks_of(options) if not isinstance(c, pl.callbacks.Checkpoint)]
    has_bar = any(isinstance(callback, pl.callbacks.ProgressBar) for callback in kept)
    alone = {"strategy": "auto", "num_nodes": 1, "devices": devices, "callbacks": kept}
    silent = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    return {**options, **alone, **silent, "enable_progress_bar": has_bar}


@contextmanager
def quiet(active: bool = True) -> Iterator[None]:
    """Hold back Lightning's banners and its advice on data loading."""
    names = ("pytorch_lightning", "pytorch_lightning.utilities.rank_zero", "lightning_fabric")
    loggers = [logging.getLogger(name) for name in names if active]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _IRRELEVANT_WARNINGS if active else ():
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class FitProgressBar(pl.callbacks.ProgressBar):
    """A progress bar for the whole fit, where Lightning's has one for each epoch."""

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
    """Return trainer settings with our bar, unless the user brought one or turned bars off."""
    callbacks = callbacks_of(options)
    wanted = options.get("enable_progress_bar", True) if verbose is None else verbose
    has_own = any(isinstance(callback, pl.callbacks.ProgressBar) for callback in callbacks)
    callbacks += [FitProgressBar()] if wanted and not has_own else []
    added = {"callbacks": callbacks, "enable_progress_bar": wanted or has_own}
    return {"enable_model_summary": False, **options, **added}
