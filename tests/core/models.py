"""Models that no fit has made: the pretrained default, and the paper preset with random weights."""

from dataclasses import replace

import torch

from knf_forecast.core.config import Layout, resolve
from knf_forecast.core.data.statistics import statistics_of
from knf_forecast.core.paper.model import PaperModel
from knf_forecast.fitting.start import pretrained_for


def build(preset, lookback, horizon, channels=1, **arguments):
    torch.manual_seed(0)
    config = resolve(lookback, horizon, preset=preset, **arguments)
    config = replace(config, layout=Layout(channels))
    model = PaperModel(config) if preset == "paper" else pretrained_for(config)
    model.statistics = {"size": torch.ones(channels), "rescaled": torch.zeros(channels)}
    return model.eval()


def model_for(windows):
    model = pretrained_for(windows.config)
    model.statistics = statistics_of(windows)
    return model.eval()
