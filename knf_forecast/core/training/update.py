"""Train a fitted model a little more when new observations arrive."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from knf_forecast.core.data.history import History, Key
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.inference import checked_panel
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.randomness import seed_of
from knf_forecast.core.training import DivergenceError, has_exploded
from knf_forecast.core.training.plan import clip_gradients, make_optimiser, make_plan

_NEW_ROWS_FOR_A_STEP = 16


def updated(
    model: StagedModel,
    history: History,
    new: Mapping[Key, int],
    random_state: Any,
    batch_size: int | None = None,
    rate: float | None = None,
) -> StagedModel:
    """Return the model after a few gentle steps, in proportion to the total of `new` rows.

    Each series is read back by the mean number of new rows and two windows more, so the cost does
    not grow with the history. Nothing is held out, so the rate is half of a fit's.
    """
    config = model.config
    keys = [key for key, rows in new.items() if rows]
    if not keys:
        return model
    new_rows = sum(new.values())
    recent_rows = new_rows // len(keys) + 2 * (config.lookback + config.horizon)
    windows = Windows.of(checked_panel(model, history.panel(keys, tail=recent_rows)), config)
    if not len(windows):
        return model
    plan = make_plan(config, len(windows), warm=True, batch_size=batch_size)
    rng = np.random.default_rng([seed_of(random_state), sum(history.series[k].end for k in keys)])

    model = deepcopy(model)
    optimiser = make_optimiser(model, replace(plan, rate=rate or plan.rate / 2))
    losses = []
    for _ in range(min(math.ceil(new_rows / _NEW_ROWS_FOR_A_STEP), plan.steps)):
        with torch.enable_grad():
            loss = model.training_loss(windows.draw(rng, config.members * plan.batch_size))
            loss.backward()
        losses.append(loss.item())
        if has_exploded(losses[-1], losses[0]):
            raise DivergenceError(f"the loss is {losses[-1]:.3g} in an update")
        clip_gradients(optimiser)
        optimiser.step()
        optimiser.zero_grad()
    return model
