"""Check what darts' constructor and `fit` were given, and turn it into a schedule."""

import fnmatch
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from darts import TimeSeries

from knf_forecast.adapters.darts.datasets import TrainingWindows
from knf_forecast.adapters.darts.series import conversion
from knf_forecast.adapters.darts.user_dataset import sample_panel
from knf_forecast.core.config import Config, check_choice
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.loss import Criterion
from knf_forecast.core.training.schedule import Schedule
from knf_forecast.fitting.options import TrainingOptions, config_of
from knf_forecast.fitting.start import starts_warm

# The regression has no parameters, so `enable_finetuning` reaches it by this name.
_REGRESSION_NAME = "network.members.0.control.history"


def checked_config(arguments: Mapping[str, Any]) -> Config:
    """Check the arguments of a `KNFModel`, and return the configuration that they give."""
    options = TrainingOptions.of(arguments)
    architecture = arguments["architecture"]
    normalised = arguments.get("use_reversible_instance_norm", True)
    check_choice("use_reversible_instance_norm", normalised, (True, False))
    if not normalised and not config_of(arguments).is_paper:
        raise ValueError(
            "The default network always scales each window, so `use_reversible_instance_norm` "
            "cannot be False. Leave it out, or use preset='paper'."
        )
    if not normalised:
        architecture = {**(architecture or {}), "scaling": "none"}
    config = config_of({**arguments, "architecture": architecture})
    starts_warm(config, options.training)
    if options.training == "none" and (options.max_steps or options.n_epochs):
        raise ValueError("`max_steps` and `n_epochs` have no effect with training='none'.")
    return config


def check_series(series: Any) -> None:
    """Refuse anything but darts series, with the line that would convert it."""
    if not isinstance(series, TimeSeries) and not (isinstance(series, Sequence) and len(series)):
        raise TypeError(
            f"`series` must be a darts TimeSeries or a non-empty list of them; received "
            f"{type(series).__name__}. {conversion(series)}"
        )


def check_room_for_encoders(series: Sequence[TimeSeries], steps_ahead: int) -> None:
    """Refuse a series that darts' past encoders would leave no rows of."""
    for index, one in enumerate(series):
        if len(one) <= steps_ahead:
            raise ValueError(
                f"darts' past encoders need more than the {steps_ahead} steps of the output "
                f"chunk, but series {index} has {len(one)}."
            )


def schedule_for(
    options: TrainingOptions,
    config: Config,
    training: Any,
    validation: Any,
    epochs: int | None,
    trained: bool,
) -> Schedule:
    """Return the schedule for darts' `training` and `validation` datasets.

    `epochs` is the user's count, if any, and `trained` says whether the model was fitted before.
    """
    is_ours = isinstance(training, TrainingWindows)
    if validation is not None and isinstance(validation, TrainingWindows) != is_ours:
        raise TypeError("The training and validation datasets must be of one kind.")
    if is_ours:
        held_out = None if validation is None else validation.windows
        seed = int(torch.randint(2**31, ())) if epochs is None else 0
        return options.schedule(training.windows, trained, epochs, seed, held_out)
    if epochs is None:
        raise ValueError("Training on your own dataset needs `n_epochs` or `epochs`.")
    panel = sample_panel(training, config.shift)
    windows = Windows.of(panel, replace(config, layout=panel.layout))
    return options.schedule(windows, trained, epochs, seed=0)


def criterion_for(loss_fn: Any, datasets: Sequence[Any]) -> Criterion:
    """Return a user's loss function as the core calls it: unreduced, if any dataset has weights.

    The core scores both datasets by this one function. darts has checked that it can be unreduced.
    """
    if any(one is not None and one[0].sample_weight is not None for one in datasets):
        loss_fn = deepcopy(loss_fn)
        loss_fn.reduction = "none"
    return loss_fn


def check_freeze_patterns(finetuning: Any, module: torch.nn.Module) -> None:
    """Refuse a pattern of `enable_finetuning` that matches no weight, and so would do nothing."""
    if not isinstance(finetuning, dict):
        return
    names = [name for name, _ in module.named_parameters()]
    (patterns,) = finetuning.values()
    for pattern in patterns:
        # An old model's weights have no names, but then it does not train either.
        if names and not fnmatch.filter([*names, _REGRESSION_NAME], pattern):
            # A name begins with "network.members." and the member's number.
            parts = dict.fromkeys(f"*.{name.split('.')[3]}.*" for name in names)
            raise ValueError(
                f"The `enable_finetuning` pattern {pattern!r} matches no weight. The network's "
                f"parts are {list(parts)}, and '*.control.history' is what regression fits: the "
                "effects and the operators."
            )


def refits_regression(finetuning: Any) -> bool:
    """Return whether `enable_finetuning` leaves the parts that regression fits free to change."""
    if not isinstance(finetuning, dict):
        return True
    ((mode, patterns),) = finetuning.items()
    is_named = any(fnmatch.fnmatch(_REGRESSION_NAME, pattern) for pattern in patterns)
    return is_named == (mode == "unfreeze")
