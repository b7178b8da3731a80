"""A little more training when new observations arrive."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from knf_forecast.core.data.history import History, Key
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.inference import checked_panel
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import seed_of
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.loss import training_loss
from knf_forecast.core.training.plan import clip_gradients, make_optimiser, make_plan
from knf_forecast.core.training.pool import described, lag_weights
from knf_forecast.core.training.run import exploded
from knf_forecast.core.training.validation import restore, snapshot

_ROWS_A_STEP = 4
_WINDOWS_A_ROW = 16
# An update trains on the new rows and this many whole windows before them, whatever the history.
_RECENT_WINDOWS = 4


def refine(
    network: KoopmanNetwork,
    history: History,
    new: Mapping[Key, int],
    random_state: Any,
    batch_size: int | None = None,
    rate: float | None = None,
) -> None:
    """Take a few gentle steps on recent windows, in proportion to each series' `new` rows."""
    keys, config = [key for key, rows in new.items() if rows], network.config
    if not keys:
        return
    new_rows = sum(new.values())
    recent = new_rows // len(keys) + _RECENT_WINDOWS * (config.lookback + config.horizon)
    windows = Windows.of(checked_panel(network, history.panel(keys, tail=recent)), config)
    if not len(windows):
        return
    seed = [seed_of(random_state), sum(history.series[key].end for key in keys)]
    plan = make_plan(windows.config, len(windows), warm=True, batch_size=batch_size)
    count = network.config.members * (batch_size or min(plan.batch_size, _WINDOWS_A_ROW * new_rows))
    gentle = replace(plan, rate=plan.rate / 2, control_rate=plan.control_rate / 20)
    optimiser = make_optimiser(network, gentle, options={"lr": rate} if rate else None)
    start, rng, losses = snapshot(network), np.random.default_rng(seed), []
    fixed = lag_weights(network, len(windows)) is not None
    for _ in range(min(math.ceil(new_rows / _ROWS_A_STEP), plan.steps)):
        batch = windows.draw(rng, count)
        # As in `fit`, so few windows leave the local and feedback operators as they are.
        batch = described(network, batch) if fixed else batch
        with torch.enable_grad():
            loss = training_loss(network, batch)
            loss.backward()
        losses.append(loss.item())
        if exploded(losses[-1], losses[0]):
            restore(network, start)
            network.zero_grad()
            raise DivergenceError(f"the loss is {losses[-1]:.3g} in an update")
        clip_gradients(optimiser)
        optimiser.step()
        optimiser.zero_grad()
