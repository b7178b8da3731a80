import copy
import json
import os
import pickle
import pickletools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sktime.base
import torch
from darts import TimeSeries
from darts.models import (
    ConformalNaiveModel,
    NaiveEnsembleModel,
    NaiveSeasonal,
    RegressionEnsembleModel,
)
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.core.model.feedback import FeedbackUse
from knf_forecast.persistence import formats
from tests.helpers import ROOT, forecaster, model, network_of, python, ts, walk, wave, weights
from tests.saved import make

VALUES, INPUT = np.c_[wave(150), walk(150)], walk(170, 1)
FRAME, X = pd.DataFrame(VALUES, columns=["0", "1"]), pd.DataFrame({"0": INPUT})
FORMAT_1 = ROOT / "tests" / "saved" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
FORMAT_3 = FORMAT_1.with_name("format-3")
STEPS = list(range(1, 16))
with_pandas_3 = pytest.mark.skipif(
    pd.__version__ < "3",
    reason="pandas 2 cannot read the saved series, which pandas 3 pickled",
)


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
    before, replace = {p: p.read_bytes() for p in Path().iterdir()}, os.replace

    def full_disk(source, target):
        if str(target).endswith(".json"):
            raise OSError("No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(OSError, match="No space"):
        sktime_model.export("m.json")
    assert {p: p.read_bytes() for p in Path().iterdir()} == before


@with_pandas_3
def test_format_1_models_give_their_recorded_forecasts():
    folder = FORMAT_1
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


@with_pandas_3
@pytest.mark.parametrize("kind", make.FORECASTS)
def test_each_further_kind_of_format_1_model_gives_its_recorded_forecast(kind):
    recorded = json.loads((FORMAT_1 / "more" / "forecasts.json").read_text())[kind]
    np.testing.assert_allclose(make.FORECASTS[kind](FORMAT_1 / "more"), recorded, 1e-4, 1e-3)


@with_pandas_3
@pytest.mark.parametrize("kind", make.FORECASTS | make.LATER_FORECASTS)
def test_each_kind_of_format_2_model_gives_its_recorded_forecast(kind):
    recorded = json.loads((FORMAT_2 / "forecasts.json").read_text())[kind]
    forecast = (make.FORECASTS | make.LATER_FORECASTS)[kind](FORMAT_2)
    np.testing.assert_allclose(forecast, recorded, 1e-4, 1e-3)


@with_pandas_3
def test_the_format_2_models_hold_the_parts_that_regression_fits():
    assert network_of(make.load(FORMAT_2 / "sktime-forcing")).forcing.reads_time
    operators = network_of(KNFModel.from_export(FORMAT_2 / "operators.json")).operators
    assert any(one.lift.phases is not None for one in operators)


@with_pandas_3
@pytest.mark.parametrize("kind", make.EVERY_FORECAST)
def test_each_kind_of_format_3_model_gives_its_recorded_forecast(kind):
    recorded = json.loads((FORMAT_3 / "forecasts.json").read_text())[kind]
    np.testing.assert_allclose(make.EVERY_FORECAST[kind](FORMAT_3), recorded, 1e-4, 1e-3)


@with_pandas_3
def test_the_format_3_models_hold_the_parts_that_the_format_added():
    network = network_of(make.load(FORMAT_3 / "sktime-feedback"))
    assert network.adapts_effects and network.replays and network.feedback_use == FeedbackUse()
    assert None not in (network.gate, network.pretrained, network.forcing.special_days)
    assert network.config.bounds == (0, 100)


@with_pandas_3
def test_a_format_1_model_can_be_saved_again_and_trained_on():
    darts, panel = KNFModel.load(FORMAT_1 / "darts.pt"), make.load(FORMAT_1 / "more/sktime-panel")
    darts.save("again.pt")
    panel.save("again")
    assert KNFModel.load("again.pt").predict(15) == darts.predict(15)
    before = panel.predict(STEPS, make.INPUTS)
    pd.testing.assert_frame_equal(make.load("again").predict(STEPS, make.INPUTS), before)
    start = [weights(darts), weights(panel)]
    given = darts.training_series, darts.past_covariate_series, darts.future_covariate_series
    darts.fit(*given)
    panel.update(before.iloc[:4], make.INPUTS)
    assert not any(map(np.array_equal, start, [weights(darts), weights(panel)]))


def test_a_fit_that_format_1_interrupted_is_resumed_for_its_last_epoch():
    path = FORMAT_1 / "more" / "sktime.ckpt"
    resumed = forecaster(12, 4, resume_from=str(path), **make.TINY).fit(make.LONG.to_dataframe())
    saved, name = torch.load(path)["state_dict"], "members.0.control.drive.push.weight"
    before, after = saved[f"network.{name}"], network_of(resumed).get_parameter(name)
    assert 0 < (after - before).norm() < 0.2 * before.norm()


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
    assert fresh.predict(3, series) == saved.predict(3)
    with pytest.raises(ValueError, match=r"fitted on \['a', 'b'\]"):
        fresh.predict(3, series[["b", "a"]])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the onnx extra asks for torch 2.13")
def test_onnx_gives_the_same_quantiles_at_any_batch_size_and_runs_without_the_times():
    onnxruntime = pytest.importorskip("onnxruntime")
    days, lead = pd.date_range("2024-01-01", periods=170), np.diff(walk(173, 2))
    values = VALUES / 4 + 1e9 + (3 * (days.weekday == 5) + lead[:170] + np.sin(INPUT))[:150, None]
    past, future = lead[2:, None], np.sin(INPUT)[:, None]
    fitted = model(8, 2, max_steps=8, likelihood=QuantileRegression([0.1, 0.5, 0.9]))
    fitted.fit(*(TimeSeries(days[: len(part)], part) for part in (values, past, future)))
    assert network_of(fitted).operators and network_of(fitted).forcing.reads_time
    with pytest.warns(UserWarning, match="optional input `time`.*days since 1970"):
        fitted.to_onnx("m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")
    values[57, 0] = np.nan
    for ends in ([40], [40, 60, 61, 90, 150]):

        def windows(array, start, stop, ends=ends):
            return np.array([array[end + start : end + stop] for end in ends])

        inputs = {
            "past_target": windows(values, -8, 0),
            "past_covariates": windows(past, -8, 0),
            "historic_future_covariates": windows(future, -8, 0),
            "future_covariates": windows(future, 0, 2),
        }
        time = windows(((days - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(), -8, 2)
        for index, given in [(days, inputs | {"time": time}), (pd.RangeIndex(170), inputs)]:
            series = [TimeSeries(index[:end], values[:end]) for end in ends]
            covariates = ([TimeSeries(index, part)] * len(ends) for part in (past, future))
            with warnings.catch_warnings(action="ignore"):
                expected = fitted.predict(
                    2, series, *covariates, predict_likelihood_parameters=True
                )
            np.testing.assert_allclose(
                session.run(None, given)[0].reshape(len(ends), 2, -1),
                [forecast.values() for forecast in expected],
                atol=2e-3,
                rtol=0,
            )


def test_numpy_numbers_in_the_architecture_can_be_exported():
    switches = {"bundle": np.int64(4), "calendar": np.False_}
    forecaster(training="none", architecture=switches).fit(FRAME).export("m.json")
    assert KNFForecaster.from_export("m.json").architecture == {"bundle": 4, "calendar": False}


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
