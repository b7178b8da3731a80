import copy
import json
import os
import pickle
import pickletools
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import sktime.base
from darts.models import (
    ConformalNaiveModel,
    NaiveEnsembleModel,
    NaiveSeasonal,
    RegressionEnsembleModel,
)
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.core import config
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.network import Network
from knf_forecast.fitting import start
from knf_forecast.persistence import formats
from tests.helpers import forecaster, model, network_of, python, ts, walk, wave, weights
from tests.saved import make

VALUES, INPUT = np.c_[wave(150), walk(150)], walk(170, 1)
FRAME, X = pd.DataFrame(VALUES, columns=["0", "1"]), pd.DataFrame({"0": INPUT})
STEPS = list(range(1, 16))


@pytest.fixture(scope="module")
def darts_model():
    return model(ensemble_size=2, max_steps=8).fit(ts(VALUES), future_covariates=ts(INPUT))


@pytest.fixture(scope="module")
def sktime_model():
    return forecaster(ensemble_size=2, max_steps=8).fit(FRAME, X[:150])


@pytest.mark.slow
def test_a_fresh_process_loads_safely_and_refits_to_the_same_forecast(darts_model, sktime_model):
    darts_model.save("darts.pt")
    sktime_model.save("sktime.v1")
    script = """
import numpy as np, sktime.base
from tests.adapters.test_saving import *
a, b = KNFModel.load("darts.pt"), sktime.base.load("sktime.v1")
c = a.untrained_model().fit(ts(VALUES), future_covariates=ts(INPUT))
np.save("darts", [a.predict(15).values(), c.predict(15).values()])
np.save("sktime", [b.predict(STEPS, X), b.clone().fit(FRAME, X[:150]).predict(STEPS, X)])
"""
    python("-c", script)
    np.testing.assert_array_equal(np.load("darts.npy"), [darts_model.predict(15).values()] * 2)
    np.testing.assert_array_equal(np.load("sktime.npy"), [sktime_model.predict(STEPS, X)] * 2)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_pickle_and_deepcopy_keep_the_weights(duplicate, darts_model, sktime_model):
    assert duplicate(darts_model).predict(15) == darts_model.predict(15)
    pd.testing.assert_frame_equal(
        duplicate(sktime_model).predict(STEPS, X), sktime_model.predict(STEPS, X)
    )


@pytest.mark.parametrize("clean", [False, True])
def test_a_loaded_model_can_be_saved_again_and_trained_on(darts_model, clean):
    darts_model.save("first.pt", clean=clean)
    KNFModel.load("first.pt").save("second.pt", clean=clean)
    loaded, inputs = (
        KNFModel.load("second.pt"),
        {"series": ts(VALUES), "future_covariates": ts(INPUT)},
    )
    assert loaded.predict(15, **inputs) == darts_model.predict(15)
    assert loaded.fit(**inputs, verbose=False).predict(15) != darts_model.predict(15)


def test_an_export_gives_the_same_forecast_in_the_other_framework(darts_model, sktime_model):
    darts_model.export("darts.json")
    moved = KNFForecaster.from_export("darts.json").fit(FRAME, X[:150])
    np.testing.assert_array_equal(moved.predict(STEPS, X), darts_model.predict(15).values())
    sktime_model.export("sktime.json")
    back = KNFModel.from_export("sktime.json", likelihood=QuantileRegression([0.1, 0.5, 0.9]))
    back.save("back.pt")
    options = {"future_covariates": ts(INPUT), "predict_likelihood_parameters": True}
    quantiles = KNFModel.load("back.pt").predict(12, ts(VALUES), **options)
    np.testing.assert_array_equal(
        quantiles.values(), sktime_model.predict_quantiles(STEPS[:12], X, [0.1, 0.5, 0.9])
    )


@pytest.mark.parametrize("name", ["m.json", "m.safetensors", "m.pt", "m.pt.ckpt"])
def test_a_truncated_file_is_named(darts_model, name):
    darts_model.export("m.json")
    darts_model.save("m.pt")
    Path(name).write_bytes(Path(name).read_bytes()[:200])
    with pytest.raises(ValueError, match=f"{name} is truncated"):
        KNFModel.load("m.pt") if ".pt" in name else KNFModel.from_export("m.json")


def test_an_export_whose_settings_were_changed_is_refused(darts_model):
    darts_model.export("m.json")
    description = json.loads(Path("m.json").read_text())
    description["config"]["network"]["memories"][0] += 1
    Path("m.json").write_text(json.dumps(description))
    with pytest.raises(ValueError, match=r"m\.json does not describe the weights"):
        KNFModel.from_export("m.json")


def test_a_pickle_with_one_wrong_bit_in_its_weights_is_refused(darts_model, sktime_model):
    for estimator in (darts_model, sktime_model):
        pickled = bytearray(pickle.dumps(estimator))
        pickled[pickled.index(weights(estimator)[:8].tobytes())] ^= 1
        with pytest.raises(ValueError, match="checksum is wrong"):
            pickle.loads(pickled)


def test_files_forecast_the_same_in_a_release_with_another_network(monkeypatch):
    series, saving = ts(wave(60)), {"save_checkpoints": True, "model_name": "run", "work_dir": "."}
    other = replace(NetworkConfig(), step_width=6, memories=(2.0, 9.0), levels=(0.1, 0.5, 0.9))
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(
            config, "NetworkConfig", Mock(return_value=other, wraps=NetworkConfig)
        )
        earlier_release.setattr(start, "pretrained_network", Mock(return_value=Network(other)))
        darts = model(12, 3, max_steps=1, **saving).fit(series)
        darts.save("m.pt")
        darts.export("m.json")
        sktime_model = forecaster(12, 3).fit(pd.Series(wave(60)))
        pickles = [pickle.dumps(one) for one in (darts, sktime_model, model(12, 3))]
    assert network_of(darts).config.network == other

    checked, unchecked = model(12, 3), model(12, 3)
    checked.load_weights("m.pt")
    unchecked.load_weights("m.pt", skip_checks=True, load_encoders=False)
    darts_again, sktime_again, unfitted = map(pickle.loads, pickles)
    from_files = KNFModel.load("m.pt"), KNFModel.from_export("m.json")
    resumed = KNFModel.load_from_checkpoint("run", ".", best=False)
    for loaded in (darts_again, *from_files, resumed, checked, unchecked):
        assert loaded.predict(5, series) == darts.predict(5)
    assert sktime_again.predict_interval(STEPS).equals(sktime_model.predict_interval(STEPS))
    assert network_of(darts_again.fit(series)).config.network == other
    assert unfitted.fit(series).predict(5) == model(12, 3).fit(series).predict(5)


def test_a_newer_format_is_refused(darts_model, sktime_model, monkeypatch):
    darts_model.export("m.json")
    Path("m.json").write_text(
        json.dumps(json.loads(Path("m.json").read_text()) | {"format_version": 99})
    )
    with monkeypatch.context() as patch:
        patch.setattr(formats, "FORMAT_VERSION", 99)
        darts_model.save("m.pt")
        sktime_model.save("m")
    for load, path in [
        (KNFModel.from_export, "m.json"),
        (KNFModel.load, "m.pt"),
        (sktime.base.load, "m"),
    ]:
        with pytest.raises(Exception, match=r"format version 99.*Upgrade"):
            load(path)


def test_an_export_that_fails_halfway_leaves_the_old_files(darts_model, sktime_model, monkeypatch):
    darts_model.export("m.json")
    before, move = {p: p.read_bytes() for p in Path().iterdir()}, os.replace

    def full_disk(source, target):
        if str(target).endswith(".json"):
            raise OSError("No space left on device")
        move(source, target)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="No space"):
        sktime_model.export("m.json")
    assert {p: p.read_bytes() for p in Path().iterdir()} == before


def test_new_files_name_the_public_classes_alone(darts_model):
    pretrained = forecaster(max_steps=1).pretrain(make.PANEL).fit(make.PANEL)
    for estimator in (darts_model, pretrained):
        named = [arg for op, arg, _ in pickletools.genops(pickle.dumps(estimator, 3))]
        ours = {name for name in named if isinstance(name, str) and name.startswith("knf_forecast")}
        assert ours - {"knf_forecast"} == {f"knf_forecast {type(estimator).__name__}"}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda one: NaiveEnsembleModel([one, NaiveSeasonal(12)]).fit(ts(wave())),
        lambda one: RegressionEnsembleModel([one, NaiveSeasonal(12)], 12).fit(ts(wave())),
        lambda one: ConformalNaiveModel(one.fit(ts(wave())), [0.1, 0.5, 0.9]),
    ],
    ids=["naive ensemble", "regression ensemble", "conformal"],
)
@pytest.mark.parametrize("clean", [False, True])
def test_darts_wrappers_load_without_being_trusted(wrap, clean):
    wrapper = wrap(model(24, 6, max_steps=1))
    wrapper.save("wrapper.pkl", clean=clean)
    loaded = type(wrapper).load("wrapper.pkl")
    series = {"series": ts(wave())} if isinstance(wrapper, ConformalNaiveModel) else {}
    if series or not clean:
        assert loaded.predict(3, **series) == wrapper.predict(3, **series)
    else:
        inner = [one.forecasting_models[0].predict(3, ts(wave())) for one in (loaded, wrapper)]
        assert inner[0] == inner[1]


def test_a_rank_in_the_environment_stops_no_file_of_a_fit_that_was_not_distributed(monkeypatch):
    monkeypatch.setenv("RANK", "1")
    darts, other = model(max_steps=1).fit(ts(wave())), forecaster(max_steps=1).fit(FRAME)
    darts.save("a.pt"), darts.export("b.json"), other.save("c"), other.export("d.json")
    assert {path.name.split(".")[0] for path in Path().iterdir()} == set("abcd")
    assert KNFModel.load("a.pt").predict(3) == darts.predict(3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_load_weights_keeps_the_forecast_and_the_column_check(preset):
    series = ts(VALUES, columns=["a", "b"])
    saved = model(preset=preset, max_steps=1).fit(series)
    saved.save("m.pt")
    fresh = model(preset=preset, enable_finetuning=False)
    fresh.load_weights("m.pt")
    # torch picks other kernels for frozen weights, which round differently.
    np.testing.assert_allclose(fresh.predict(3, series).values(), saved.predict(3).values(), 1e-6)
    with pytest.raises(ValueError, match=r"fitted on \['a', 'b'\]"):
        fresh.predict(3, series[["b", "a"]])


def test_numpy_numbers_in_the_architecture_can_be_exported():
    switches = {"hidden_size": np.int64(4), "calendar": np.False_}
    forecaster(training="scratch", max_steps=1, architecture=switches).fit(FRAME).export("m.json")
    assert KNFForecaster.from_export("m.json").architecture == {"hidden_size": 4, "calendar": False}


def test_an_export_names_the_arguments_that_it_fixes_or_would_not_use(sktime_model):
    sktime_model.export("m.json")
    for estimator in (KNFModel, KNFForecaster):
        with pytest.raises(TypeError, match="fixes `non_negative` at True"):
            estimator.from_export("m.json", non_negative=False)
    with pytest.warns(UserWarning, match="does not use `max_steps`"):
        KNFForecaster.from_export("m.json", max_steps=50)


def test_weights_that_skip_the_checks_need_a_model_with_lengths(darts_model):
    darts_model.save("m.pt")
    with pytest.raises(ValueError, match="lengths are not read"):
        KNFModel().load_weights("m.pt", skip_checks=True, load_encoders=False)
