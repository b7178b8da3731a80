"""Models that earlier releases saved forecast as they did, through the public API alone."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from darts.utils.likelihood_models import QuantileRegression

from knf_forecast import KNFForecaster, KNFModel
from tests.helpers import SILENT, fingerprint, forecaster, model, python, ts, wave, weights
from tests.saved import make, make_more

SAVED = Path(__file__).parents[1] / "saved"
# The folder that `make.py` wrote for each format, and the forecasts that it recorded there.
FOLDERS = {1: SAVED / "format-1" / "more", 2: SAVED / "format-2", 3: SAVED / "format-3"}
RECORDED = {1: make.FORECASTS, 2: make.FORECASTS | make.LATER_FORECASTS, 3: make.EVERY_FORECAST}
OLD = "saved by an earlier release"

each_format = pytest.mark.parametrize("folder", FOLDERS.values(), ids=map(str, FOLDERS))


def pairs(forecasts):
    return [(version, name) for version in forecasts for name in forecasts[version]]


def check(forecast, folder, name):
    recorded = np.array(json.loads((folder / "forecasts.json").read_text())[name])
    assert np.shape(forecast) == recorded.shape
    np.testing.assert_allclose(forecast, recorded, rtol=1e-4, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(("version", "name"), pairs(RECORDED))
def test_each_kind_of_file_gives_its_recorded_forecast(version, name):
    check(RECORDED[version][name](FOLDERS[version]), FOLDERS[version], name)


@pytest.mark.parametrize("name", make.EVERY_FORECAST)
def test_each_kind_of_file_of_the_current_format_gives_its_recorded_forecast(name):
    check(make.EVERY_FORECAST[name](SAVED / "format-4"), SAVED / "format-4", name)


@pytest.mark.parametrize(("version", "name"), pairs(make_more.FORECASTS))
def test_each_part_of_a_model_gives_its_recorded_forecast(version, name):
    folder = FOLDERS[version] / "more"
    check(make_more.FORECASTS[version][name](folder), folder, name)


def test_the_first_models_of_format_1_give_their_recorded_forecasts():
    folder = SAVED / "format-1"
    check(KNFModel.load(folder / "darts.pt").predict(15).values(), folder, "darts")
    for name in ("sktime", "sktime-paper"):
        quantiles = make.load(folder / name).predict_quantiles(range(1, 16), alpha=[0.1, 0.5])
        check(quantiles, folder, name)
    recorded = json.loads((folder / "forecasts.json").read_text())
    exported = KNFModel.from_export(folder / "export.json").predict(15, ts(recorded["series"]))
    np.testing.assert_allclose(exported.values(), np.array(recorded["sktime"])[:, 1::2], atol=1e-3)


@each_format
def test_a_darts_model_is_copied_saved_and_exported_with_the_same_numbers(folder):
    old = KNFModel.load(folder / "darts-static.pt")
    old.save("whole.pt")
    old.save("clean.pt", clean=True)
    old.export("model.json")
    likelihood = QuantileRegression(make.LEVELS)
    exported = KNFModel.from_export("model.json", likelihood=likelihood)
    exported.save("exported.pt")
    adopter = model(12, 4, likelihood=likelihood, **make.TINY)
    adopter.load_weights(folder / "darts-static.pt")
    adopter.save("adopted.pt")
    loaded = [KNFModel.load(path) for path in sorted(Path().glob("*.pt"))]
    for again in (copy.deepcopy(old), pickle.loads(pickle.dumps(old)), exported, adopter, *loaded):
        check(make.static_quantiles(again), folder, "static")


@each_format
def test_a_model_from_a_checkpoint_is_saved_with_the_same_numbers(folder):
    KNFModel.load_from_checkpoint("run", folder, best=False).save("again.pt")
    check(KNFModel.load("again.pt").predict(30, make.LONG).values(), folder, "checkpoint")


@pytest.mark.parametrize("name", ["mlp", "ensemble"])
def test_an_export_keeps_its_numbers_through_every_kind_of_file(name):
    folder = FOLDERS[3] / "more"
    KNFModel.from_export(folder / f"{name}.json").save("model.pt")
    KNFModel.load("model.pt").export("again.json")
    assert Path("again.safetensors").read_bytes() == (folder / f"{name}.safetensors").read_bytes()
    adopter = model(24, 6, ensemble_size=1 + (name == "ensemble"), **make.TINY)
    adopter.load_weights("model.pt")
    for again in (KNFModel.from_export("again.json"), adopter):
        check(again.predict(15, make_more.SINGLE).all_values(), folder, name)


@each_format
def test_a_forecaster_is_copied_saved_and_exported_with_the_same_numbers(folder):
    old = make.load(folder / "sktime-panel")
    old.save("again")
    old.export("model.json")
    exported = KNFForecaster.from_export("model.json").fit(make.PANEL, make.INPUTS)
    copies = copy.deepcopy(old), pickle.loads(pickle.dumps(old))
    for again in (*copies, make.load("again"), exported):
        check(again.predict_quantiles(make.STEPS, make.INPUTS, make.LEVELS), folder, "panel")


@each_format
def test_an_update_moves_the_window_and_learns_nothing(folder):
    old, days = make.load(folder / "sktime-panel"), make.DAYS
    old.export("model.json")
    before = fingerprint(old)
    whole = pd.concat(
        {k: pd.DataFrame({"sales": v[:60]}, days[:60]) for k, v in make.SALES.items()}
    )
    times = whole.index.get_level_values(1)
    for new in (days[50:55], days[55:60]):
        old.update(whole[times.isin(new)], make.INPUTS)
    assert fingerprint(old) == before
    told_at_once = KNFForecaster.from_export("model.json").fit(whole, make.INPUTS)
    forecast = old.predict([1, 5], make.INPUTS)
    assert list(forecast.index.get_level_values(1)[:2]) == [days[60], days[64]]
    np.testing.assert_array_equal(forecast, told_at_once.predict([1, 5], make.INPUTS))


@each_format
def test_a_darts_fit_warns_and_gives_what_a_new_model_would(folder):
    old = KNFModel.load(folder / "darts-static.pt", pl_trainer_kwargs=SILENT)
    old.model_params["max_steps"] = 1
    with pytest.warns(UserWarning, match=OLD):
        old.fit(make.SHOPS)
    assert weights(old).dtype == np.float32 and "precision" not in SILENT
    old.export("model.json")
    new = model(12, 4, **make.TINY | {"max_steps": 1}).fit(make.SHOPS)
    assert json.loads(Path("model.json").read_text())["config"] == json.loads(
        json.dumps(new.model.network.saved_config())
    )


def test_a_darts_fit_that_is_refused_keeps_the_old_network():
    old = KNFModel.load(FOLDERS[3] / "darts-static.pt")
    with pytest.warns(UserWarning, match=OLD), pytest.raises(ValueError, match="infinite"):
        old.fit(make.SHOPS[0] * np.inf)
    check(make.static_quantiles(old), FOLDERS[3], "static")


def test_a_darts_fit_that_is_set_not_to_train_keeps_the_old_network():
    folder = FOLDERS[3] / "more"
    old = KNFModel.from_export(folder / "ensemble.json", enable_finetuning=False)
    check(old.fit(make_more.SINGLE).predict(15).all_values(), folder, "ensemble")


@each_format
def test_a_fit_from_old_pretraining_uses_it_as_it_is_and_warns(folder):
    old = make.load(folder / "sktime-pretrained")
    old.training = "auto"
    with pytest.warns(UserWarning, match=OLD):
        old.fit(pd.Series(wave(60)))
    check(old.predict(make.STEPS), folder, "pretrained")


@pytest.mark.parametrize("version", [2, 3])
def test_changes_and_shift_scores_still_find_a_spike(version):
    old = make.load(FOLDERS[version] / "sktime-forcing")
    day = make.COUNTS.index[380]
    counts = make.COUNTS.mask(make.COUNTS.index == day, 1000)
    events = old.changes(counts, make.OFFERS)
    assert day in list(events["start"][events["kind"] == "spike"])
    assert old.shift_score(counts, make.OFFERS).idxmax() >= day


def test_a_spectrum_and_onnx_are_refused_with_the_upgrade_step():
    old = KNFModel.from_export(FOLDERS[3] / "more" / "ensemble.json")
    for call in (lambda: old.spectrum(make_more.SINGLE), lambda: old.to_onnx("m.onnx")):
        with pytest.raises(ValueError, match=f"{OLD}.*Fit a new model"):
            call()


@each_format
def test_a_forecaster_does_not_resume_an_old_checkpoint_but_fits_afresh(folder):
    def fit(**options):
        return forecaster(12, 4, **make.TINY | {"max_steps": 1}, **options).fit(pd.Series(wave(40)))

    with pytest.warns(UserWarning, match=f"{OLD}.*does not resume"):
        resumed = fit(resume_from=str(folder / "sktime.ckpt"))
    assert fingerprint(resumed) == fingerprint(fit())


@each_format
def test_darts_does_not_resume_an_old_checkpoint_but_fits_afresh(folder):
    shutil.copytree(folder / "run", "darts_logs/run")
    old = KNFModel.load_from_checkpoint("run", "darts_logs", best=False)
    old.model_params["max_steps"] = 1
    with pytest.warns(UserWarning, match=OLD):
        old.fit(make.LONG, verbose=False)
    assert old.trainer.global_step == 1
    assert KNFModel.load_from_checkpoint("run", "darts_logs", best=False).predict(3) == old.predict(
        3
    )


@each_format
def test_a_model_that_was_saved_before_it_was_fitted_fits_as_a_new_one(folder, recwarn):
    # A fit pickles the estimator beside its checkpoints before it has a network.
    shutil.copytree(folder / "run", "darts_logs/run", ignore=shutil.ignore_patterns("*.ckpt"))
    old = KNFModel.load("darts_logs/run/_model.pth.tar")
    old.model_params["max_steps"] = 1
    old.fit(make.LONG, verbose=False)
    assert not [one for one in recwarn if OLD in str(one.message)]
    new = model(12, 4, **make.TINY | {"max_steps": 1}).fit(make.LONG)
    assert old.model.network.config == new.model.network.config


@each_format
def test_a_forecaster_without_pretraining_fits_as_a_new_one(folder):
    old = make.load(folder / "sktime-panel").set_params(max_steps=1)
    new = forecaster(14, 4, **make.TINY | {"max_steps": 1})
    assert fingerprint(old.fit(make.PANEL)) == fingerprint(new.fit(make.PANEL))


@pytest.mark.slow
def test_the_retired_networks_are_imported_only_for_an_old_file():
    script = f"""
import pickle, sys
from tests.helpers import *
new = model(training="none").fit(ts(wave()))
new.save("m.pt"), new.export("m.json")
KNFModel.load("m.pt").predict(1), model().load_weights("m.pt")
pickle.loads(pickle.dumps(KNFForecaster.from_export("m.json").fit(pd.Series(wave())))).predict(1)
print("knf_forecast.persistence.retired" in sys.modules)
KNFModel.from_export({str(FOLDERS[3] / "paper.json")!r})
print("knf_forecast.persistence.retired" in sys.modules)
"""
    assert python("-c", script).stdout.split() == ["False", "True"]
