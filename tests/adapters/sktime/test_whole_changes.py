"""Fits and updates lose nothing that was known, and a damaged file is refused."""

import inspect
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
from sktime.base import load
from sktime.split import ExpandingWindowSplitter

from knf_forecast import KNFForecaster
from knf_forecast.adapters.sktime import data
from tests.helpers import forecaster, panel_of, wave, weights

SALES = pd.Series(wave(140), pd.date_range("2024-01-01", periods=140), name="sales")
OTHER = pd.DataFrame({"other": 5 * wave(80)})
CHANGES = {
    "fit": lambda one: one.fit(OTHER, fh=[5]),
    "fit_predict": lambda one: one.fit_predict(OTHER, fh=[5]),
    "pretrain": lambda one: one.pretrain(panel_of([wave(60), wave(70)])),
    "update": lambda one: one.update(SALES[120:].to_frame("other")),
    "update_predict_single": lambda one: one.update_predict_single(SALES[120:], fh=[5]),
    "update_predict": lambda one: one.update_predict(
        SALES[120:], ExpandingWindowSplitter([5], 8), reset_forecaster=False
    ),
}


class Interrupt(pl.Callback):
    error = None

    def on_train_batch_end(self, *_):
        if Interrupt.error:
            raise Interrupt.error


@pytest.fixture(scope="module")
def saved():
    trainer = {"callbacks": [Interrupt()]}
    fitted = forecaster(max_steps=2, pl_trainer_kwargs=trainer).set_config(remember_data=True)
    return pickle.dumps(fitted.fit(SALES[:120], fh=[1, 2]))


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_is_stopped_leaves_the_forecaster_as_it_was(
    saved, change, error, monkeypatch
):
    fitted, untouched = pickle.loads(saved), pickle.loads(saved)

    def stop(*_):
        raise error

    if change.startswith("update"):
        # An update is stopped at its very end, when the network has trained already.
        monkeypatch.setattr(data, "latest_cutoff", stop)
    monkeypatch.setattr(Interrupt, "error", error)
    # Lightning turns Ctrl-C into SystemExit.
    with pytest.raises((error, SystemExit)):
        CHANGES[change](fitted)
    assert vars(fitted).keys() == vars(untouched).keys()
    assert fitted.cutoff.equals(untouched.cutoff)
    np.testing.assert_array_equal(weights(fitted), weights(untouched))
    pd.testing.assert_series_equal(fitted.predict(), untouched.predict())
    pd.testing.assert_frame_equal(fitted._y, untouched._y)


def test_a_refused_first_fit_leaves_it_unfitted_and_pretrained():
    pretrained = forecaster(max_steps=1).pretrain(panel_of([wave(60), wave(70)]))
    with pytest.raises(ValueError, match="infinite"):
        pretrained.fit(SALES * np.inf, fh=[1])
    assert (pretrained.state, pretrained.cutoff) == ("pretrained", None)


def test_nan_in_an_update_or_in_x_erases_nothing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(124, 2)), columns=["price", "heat"])
    y = pd.DataFrame({"a": wave(121), "b": wave(121, seed=1)}) + 3 * X[:121].to_numpy()
    plain = forecaster(max_steps=1).fit(y[:120], X[:120])
    holed = pickle.loads(pickle.dumps(plain))
    plain.update(y[120:], X[120:121], update_params=False)
    holes = np.vstack([rng.random((12, 2)) < 0.6, [False, False]])
    holed.update(y[108:].mask(holes), X[108:121].mask(holes), update_params=False)
    future = X[121:].reindex(range(115, 124))
    pd.testing.assert_frame_equal(holed.predict([1, 3], future), plain.predict([1, 3], X[121:]))


def test_an_infinite_value_far_back_in_an_update_is_refused():
    fitted = forecaster(training="none").fit(SALES[:120])
    with pytest.raises(ValueError, match=r"infinite.*position 10\b"):
        fitted.update(SALES.iloc[[10, 120]] * [np.inf, 1])


def test_a_damaged_file_is_refused_by_name():
    forecaster(training="none").fit(SALES).save("model").close()
    file = Path("model.zip")
    whole = file.read_bytes()
    middle = len(whole) // 2
    file.write_bytes(whole[:middle] + bytes(64) + whole[middle + 64 :])
    with pytest.raises(ValueError, match=r"model\.zip is truncated or damaged"):
        load("model")
    file.write_bytes(whole[:middle])
    with pytest.raises(ValueError, match=r"model\.zip is truncated or damaged"):
        KNFForecaster.load_from_path(file)


def test_the_help_lists_every_argument_with_the_default_of_the_signature():
    documented = dict(re.findall(r"^(\w+) : (.*)$", inspect.getdoc(KNFForecaster), re.MULTILINE))
    parameters = inspect.signature(KNFForecaster).parameters
    assert list(documented) == list(parameters)
    for name, parameter in parameters.items():
        ending = "optional" if parameter.default is None else f"default={parameter.default!r}"
        assert documented[name].replace('"', "'").endswith(ending)
