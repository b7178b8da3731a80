"""What saved files record."""

import json
import pickle

import pandas as pd
import pytest
import torch

import knf_forecast
from knf_forecast.core import training
from knf_forecast.core.config import resolve
from knf_forecast.persistence.models import read_config
from knf_forecast.persistence.pretrained import pretrained_network
from tests.helpers import forecaster, model, ts, wave


def test_a_setting_that_this_release_lacks_is_not_dropped_in_silence():
    saved = resolve(24, 6).to_dict()
    saved["network"]["telepathy"] = True
    with pytest.raises(TypeError, match="telepathy"):
        read_config(saved)


def test_the_shipped_weights_have_the_sizes_and_constants_of_a_new_model():
    assert pretrained_network().config == resolve(24, 6).network


def test_every_kind_of_file_records_the_release_that_wrote_it():
    fitted = model(training="none").fit(ts(wave()))
    fitted.export("model.json")
    fitted.save("model.pt")
    with open("model.json") as file:
        export = json.load(file)
    checkpoint = torch.load("model.pt.ckpt", weights_only=False)
    assert export["package_version"] == checkpoint["package_version"] == knf_forecast.__version__
    for estimator in (fitted, forecaster(training="none").fit(pd.Series(wave())), forecaster()):
        assert knf_forecast.__version__.encode() in pickle.dumps(estimator)


def test_the_divergence_error_is_at_its_documented_path():
    assert issubclass(training.DivergenceError, Exception)
