"""From what darts' `fit` was given to a training run."""

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from darts import TimeSeries
from darts.utils.ts_utils import series2seq

from knf_forecast import format1
from knf_forecast.adapters.darts import data
from knf_forecast.core.config import Config
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.lightning import RunDataset, keep_batch
from knf_forecast.core.training.recipe import Recipe
from knf_forecast.core.training.run import TrainingRun

# The names by which `enable_finetuning` reaches the forcing and the fitted operators.
_HISTORY_NAMES = ("network.members.0.control.history", *format1.CONTROL_WEIGHTS)


def check_series(series: Any) -> None:
    """Refuse what is not darts series, with the line that would convert it."""
    if not isinstance(series, TimeSeries | Sequence) or not len(series2seq(series)):
        raise TypeError(
            f"`series` must be a darts TimeSeries or a non-empty list of them; received "
            f"{type(series).__name__}. {data.conversion(series)}"
        )


def check_room_for_encoders(series: data.Many, reach: int) -> None:
    """Refuse a series that darts' past encoders would leave no rows of."""
    for index, one in enumerate(series):
        if len(one) <= reach:
            raise ValueError(
                f"darts' past encoders need more than the {reach} steps of the output "
                f"chunk, but series {index} has {len(one)}."
            )


def plan_run(
    recipe: Recipe,
    config: Config,
    datasets: tuple[Any, Any],
    epochs: int | None,
    trained: bool,
    trainer: Mapping[str, Any],
    loader: dict[str, Any],
) -> TrainingRun:
    """The run for the training and validation `datasets`. Ours take over their `loader`."""
    train, val = datasets
    ours = isinstance(train, data.TrainingWindows)
    if val is not None and isinstance(val, data.TrainingWindows) != ours:
        raise TypeError("The training and validation datasets must be of one kind.")
    recipe = replace(recipe, batch_size=loader.get("batch_size", recipe.batch_size))
    if not ours:
        if epochs is None:
            raise ValueError("Training on your own dataset needs `n_epochs` or `epochs`.")
        panel = data.sample_panel(train, config.shift)
        return recipe.plan(Windows.of(panel, replace(config, layout=panel.layout)), trained, epochs)
    if val is not None:
        val.windows = val.windows.unpadded()
    run = recipe.plan(train.windows, trained, epochs, None if val is None else val.windows)
    seed = int(torch.randint(2**31, ())) if run.automatic else 0
    train.run = RunDataset(run, seed, trainer, loader)
    loader.setdefault("collate_fn", keep_batch)
    return run


def refits_history(finetuning: Any) -> bool:
    """Whether `enable_finetuning` leaves the parts that regression fits free to change."""
    if not isinstance(finetuning, dict):
        return True
    ((mode, patterns),) = finetuning.items()
    named = any(fnmatch.filter(_HISTORY_NAMES, pattern) for pattern in patterns)
    return named == (mode == "unfreeze")
