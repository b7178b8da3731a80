import copy
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sktime.base
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.adapters import darts_saving, sktime_training
from tests.helpers import ROOT, forecaster, model, python, ts, walk, wave

VALUES, INPUT = np.c_[wave(150), walk(150)], walk(170, 1)
FRAME, X = pd.DataFrame(VALUES, columns=["0", "1"]), pd.DataFrame({"0": INPUT})
STEPS = list(range(1, 16))


@pytest.fixture(scope="module")
def darts_model():
    return model(ensemble_size=2, max_steps=8).fit(ts(VALUES), future_covariates=ts(INPUT))


@pytest.fixture(scope="module")
def sktime_model():
    return forecaster(ensemble_size=2, max_steps=8).fit(FRAME, X[:150])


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


def test_a_newer_format_is_refused(darts_model, sktime_model, monkeypatch):
    darts_model.export("m.json")
    Path("m.json").write_text(
        json.dumps(json.loads(Path("m.json").read_text()) | {"format_version": 99})
    )
    with monkeypatch.context() as patch:
        patch.setattr(darts_saving, "FORMAT_VERSION", 99)
        patch.setattr(sktime_training, "FORMAT_VERSION", 99)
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
    before, replace = {p: p.read_bytes() for p in Path().iterdir()}, os.replace

    def full_disk(source, target):
        if str(target).endswith(".json"):
            raise OSError("No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="No space"):
        sktime_model.export("m.json")
    assert {p: p.read_bytes() for p in Path().iterdir()} == before


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "saved").glob("format-*")), ids=lambda p: p.name
)
def test_models_saved_by_every_release_give_their_recorded_forecasts(folder):
    recorded = json.loads((folder / "forecasts.json").read_text())
    np.testing.assert_allclose(
        KNFModel.load(folder / "darts.pt").predict(15).values(), recorded["darts"], atol=1e-3
    )
    for name in ("sktime", "sktime-paper"):
        loaded = sktime.base.load(str(folder / name))
        np.testing.assert_allclose(
            loaded.predict_quantiles(STEPS, alpha=[0.1, 0.5]), recorded[name], atol=1e-3
        )
    exported = KNFModel.from_export(folder / "export.json").predict(15, ts(recorded["series"]))
    np.testing.assert_allclose(exported.values(), np.array(recorded["sktime"])[:, 1::2], atol=1e-3)


def test_onnx_gives_the_same_forecast_at_any_batch_size():
    onnxruntime = pytest.importorskip("onnxruntime")
    fitted = model(12, 4, max_steps=8).fit(ts(VALUES + 1e9), future_covariates=ts(INPUT))
    fitted.to_onnx("m.onnx")
    session, values = onnxruntime.InferenceSession("m.onnx"), VALUES + 1e9
    values[57, 0] = np.nan
    for ends in ([40], [40, 60, 61, 90, 150]):
        inputs = {
            "past_target": np.array([values[end - 12 : end] for end in ends]),
            "historic_future_covariates": np.array([INPUT[end - 12 : end, None] for end in ends]),
            "future_covariates": np.array([INPUT[end : end + 4, None] for end in ends]),
        }
        expected = [f.values() for f in fitted.predict(4, [ts(values[:end]) for end in ends])]
        np.testing.assert_allclose(
            session.run(None, inputs)[0][..., 0], expected, atol=2e-3, rtol=0
        )
