"""The table of formats, and what saved files record."""

import json
import pickle
from dataclasses import asdict

import pandas as pd
import pytest
import torch

import knf_forecast
from knf_forecast.core import training
from knf_forecast.core.config import NetworkParts, resolve
from knf_forecast.persistence import formats
from tests.helpers import forecaster, model, ts, wave


def parts_on(parts):
    return {name for name, is_on in asdict(parts).items() if is_on}


def test_the_last_format_lists_the_parts_of_a_new_model():
    assert formats.FORMATS[formats.FORMAT_VERSION].parts == parts_on(NetworkParts())


def test_a_part_that_a_saved_model_does_not_list_is_off():
    saved = resolve(24, 6).to_dict()
    del saved["parts"]["levels"]
    assert parts_on(formats.read_config(saved).parts) == parts_on(NetworkParts()) - {"levels"}


def test_a_part_that_this_release_lacks_is_not_dropped_in_silence():
    saved = resolve(24, 6).to_dict()
    saved["parts"]["telepathy"] = True
    with pytest.raises(TypeError, match="telepathy"):
        formats.read_config(saved)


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
