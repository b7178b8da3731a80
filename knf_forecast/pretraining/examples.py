"""Cut synthetic series into the batches that the forecasting network is pretrained on."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from knf_forecast.core.config import PRETRAINING_HORIZON
from knf_forecast.core.data.batch import Batch
from knf_forecast.core.data.seasons import is_coarse
from knf_forecast.pretraining.shocks import add_shocks
from knf_forecast.pretraining.synthetic import draw_seasons, generate

LONGEST_LOOKBACK = 512
LONGEST_HORIZON = 192  # with long lookbacks only
_BATCH_SIZE = 192
_LONG_LOOKBACK = 160  # from this lookback on, a batch has half as many windows
_BATCHES_PER_DRAW = 8  # this many batches are cut from one draw of series
_SHOCKED_SHARE = 0.25
_SEGMENTS = (8, 16, 16, 16, 16, 24, 24)  # a segment length is one of these, with equal chances


class Example(NamedTuple):
    """A batch of windows, and the settings that a fit would have chosen for them."""

    batch: Batch
    segment: int
    seasons: tuple[int, ...]


def draw_examples(rng: Generator, count: int) -> list[Example]:
    """Return `count` shuffled batches of mixed lookbacks and horizons."""
    examples = []
    for _ in range(count // _BATCHES_PER_DRAW):
        lookback, horizon = _draw_lengths(rng)
        length = lookback + horizon
        rows = _BATCH_SIZE if lookback < _LONG_LOOKBACK else _BATCH_SIZE // 2
        seasons = draw_seasons(rng, lookback)
        # There are more and longer series than a batch takes, so that each cut is another one.
        series = generate(rng, 3 * rows, length + length // 3, seasons[0])
        for _ in range(_BATCHES_PER_DRAW):
            start = rng.integers(length // 3 + 1, size=(rows, 1))
            cut = series[rng.permutation(len(series))[:rows, None], start + np.arange(length)]
            shocked = add_shocks(rng, cut, lookback, _SHOCKED_SHARE, is_coarse(seasons))
            windows = torch.from_numpy(shocked.values).unsqueeze(-1)
            negative = (windows < 0).any(1)
            batch = Batch(windows[:, :lookback], target=windows[:, lookback:], negative=negative)
            segment = int(min(rng.choice(_SEGMENTS), lookback // 2))
            examples.append(Example(batch, segment, seasons))
    return [examples[index] for index in rng.permutation(len(examples))]


def _draw_lengths(rng: Generator) -> tuple[int, int]:
    """Draw a lookback and a horizon, favouring those that a fit picks for itself."""
    lookback = int(np.clip(np.exp(rng.normal(3.9, 0.9)), 4, LONGEST_LOOKBACK))
    horizon = int(np.clip(lookback * rng.uniform(0.15, 0.7), 6, PRETRAINING_HORIZON))
    kind = rng.random()
    if kind < 0.06:
        # A short series is forecast further ahead than it is long.
        horizon = min(2 * lookback, PRETRAINING_HORIZON)
    elif kind < 0.3:
        # A long series gets a long lookback.
        lookback = int(rng.uniform(90, LONGEST_LOOKBACK))
        horizon = int(np.clip(lookback * 0.4 * rng.random() ** 1.5, 8, LONGEST_HORIZON))
    elif kind < 0.48:
        # The usual lookback comes with a short horizon.
        lookback = int(rng.uniform(60, 120))
        horizon = int(rng.uniform(3, 20))
    return lookback, horizon
