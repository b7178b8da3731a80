"""Refresh the forcing and train a fitted network a little more when new observations arrive."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.history import History, Key
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.inference import checked_panel
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import seed_of
from knf_forecast.core.regression.refresh import refreshed
from knf_forecast.core.training import DivergenceError
from knf_forecast.core.training.feature_cache import (
    FeatureCache,
    cached_operator_weights,
    with_features,
)
from knf_forecast.core.training.loss import has_exploded, training_loss
from knf_forecast.core.training.plan import Plan, clip_gradients, make_optimiser, make_plan

_NEW_ROWS_FOR_A_STEP = 4
_WINDOWS_FOR_A_NEW_ROW = 16
# From this many steps on, caching the windows' features costs less than it saves.
_STEPS_FOR_A_CACHE = 8
# An update reads the new rows and the length of this many windows before them, so that its cost
# does not grow with the history.
_RECENT_WINDOWS = 4
# Nothing is held out in an update, so it takes only these shares of a fit's learning rates.
_RATE_SHARE = 1 / 2
_HEAD_RATE_SHARE = 1 / 20
# The forcing moves all the way to what the recent rows show once every series has this share of a
# lookback of new rows. So many small updates do about what one large one does.
_LOOKBACKS_FOR_A_FULL_REFRESH = 0.5


def refine(
    network: KoopmanNetwork,
    history: History,
    new: Mapping[Key, int],
    random_state: Any,
    batch_size: int | None = None,
    rate: float | None = None,
) -> None:
    """Take a few gentle steps on recent windows, in proportion to the total of `new` rows.

    The forcing is refreshed first. Each series is read back by the mean number of new rows and a
    few windows more. The network is changed in place, so the caller must undo a failure.
    """
    config = network.config
    keys = [key for key, rows in new.items() if rows]
    if not keys:
        return
    new_rows = sum(new.values())
    recent_rows = new_rows // len(keys) + _RECENT_WINDOWS * (config.lookback + config.horizon)
    windows = Windows.of(checked_panel(network, history.panel(keys, tail=recent_rows)), config)
    if not len(windows):
        return
    full = make_plan(config, len(windows), warm=True, batch_size=batch_size)
    plan = replace(
        full,
        steps=min(math.ceil(new_rows / _NEW_ROWS_FOR_A_STEP), full.steps),
        batch_size=batch_size or min(full.batch_size, _WINDOWS_FOR_A_NEW_ROW * new_rows),
        rate=rate or full.rate * _RATE_SHARE,
        head_rate=rate or full.head_rate * _HEAD_RATE_SHARE,
    )
    rng = np.random.default_rng([seed_of(random_state), sum(history.series[k].end for k in keys)])
    if network.forcing is not None and config.parts.effect_feedback:
        # A model from before effects could adapt keeps them as they were fitted.
        full_rows = _LOOKBACKS_FOR_A_FULL_REFRESH * config.lookback * len(history.series)
        network.forcing = refreshed(network.forcing, windows, min(new_rows / full_rows, 1.0))
    _take_steps(network, windows, plan, rng)


def _take_steps(
    network: KoopmanNetwork, windows: Windows, plan: Plan, rng: np.random.Generator
) -> None:
    optimiser = make_optimiser(network, plan)
    losses = []
    for batch in _batches(network, windows, plan, rng):
        with torch.enable_grad():
            loss = training_loss(network, batch)
            loss.backward()
        losses.append(loss.item())
        if has_exploded(losses[-1], losses[0]):
            raise DivergenceError(f"the loss is {losses[-1]:.3g} in an update")
        clip_gradients(optimiser)
        optimiser.step()
        optimiser.zero_grad()


def _batches(
    network: KoopmanNetwork, windows: Windows, plan: Plan, rng: np.random.Generator
) -> Iterator[Batch]:
    """Return a batch of random windows for each step of the `plan`.

    As in a fit on so few windows, the batches usually come with their features, so that no gradient
    reaches the local and feedback operators.
    """
    size = network.config.members * plan.batch_size
    if cached_operator_weights(network, len(windows)) is None:
        return (windows.draw(rng, size) for _ in range(plan.steps))
    if plan.steps < _STEPS_FOR_A_CACHE:
        return (with_features(network, windows.draw(rng, size)) for _ in range(plan.steps))
    cache = FeatureCache(network, windows, None, plan.steps * size, int(rng.integers(2**32)))
    return (cache.draw(rng, size, early=False) for _ in range(plan.steps))
