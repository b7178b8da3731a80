"""Saved files lose nothing, give nothing away, and run no code unless they are trusted."""

import errno
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import sktime.base
import torch
from darts import TimeSeries
from darts.utils.likelihood_models import QuantileRegression
from pytorch_lightning import Callback

from knf_forecast import KNFForecaster, KNFModel
from tests.helpers import forecaster, model, ts, walk, wave

SAVED = Path(__file__).parents[1] / "saved"
SERIES = ts(wave(60))


@pytest.fixture(scope="module")
def two_models():
    """They differ in what only the estimator's file holds, and in what the checkpoint does."""
    quantiles = QuantileRegression([0.1, 0.5, 0.9])
    return (
        model(12, 3, training="none").fit(SERIES),
        model(16, 3, training="none", likelihood=quantiles).fit(ts(500 + walk(60))),
    )


def everything_written():
    return b"".join(path.read_bytes() for path in Path().iterdir())


def test_a_clean_save_and_an_export_hold_no_values_and_no_ids_and_forecast_the_same():
    days, offer = pd.date_range("2024", periods=84), 1.0 * (np.arange(84) % 5 == 1)
    pay = [wave(80, seed=seed) + effect * offer[:80] for seed, effect in enumerate((-2, 2))]
    series = [
        TimeSeries(days[:80], values, static_covariates=pd.DataFrame({"customer": [name]}))
        for name, values in zip(("Alice Smith", "Bob Jones"), pay, strict=True)
    ]
    known = [TimeSeries(days, np.c_[offer, walk(84)])] * 2
    fitted = model(12, 4).fit(series, future_covariates=known)
    fitted.save("m.pt", clean=True)
    fitted.export("m.json")
    written = everything_written()
    assert b"alice" not in written.lower() and b"jones" not in written.lower()
    assert not [value for value in np.concatenate(pay) if value.tobytes() in written]
    # The effect of a covariate needs its least, its middle and its greatest value.
    assert sum(value.tobytes() in written for value in walk(84)) <= 3
    for loaded in (KNFModel.load("m.pt"), KNFModel.from_export("m.json")):
        sample = loaded.train_sample
        assert not any(array.any() for array in sample.iter_arrays())
        assert loaded.predict(4, series, None, known) == fitted.predict(4, series, None, known)
    swapped = series[0].with_static_covariates(series[1].static_covariates)
    own, other = (fitted.predict(4, one, None, known[0]).values() for one in (series[0], swapped))
    assert abs(own - other).max() > 0.1


@pytest.mark.parametrize("name", ["m.json", "m.safetensors"])
def test_an_export_overwrites_only_an_export(two_models, name):
    for suffix in ("json", "safetensors"):
        shutil.copyfile(SAVED / "format-1" / f"export.{suffix}", f"m.{suffix}")
    for one in two_models:
        one.export("m.json")
    foreign = {
        "m.json": b'{"mine": 1}',
        "m.safetensors": safetensors.torch.save({"w": torch.ones(3)}),
    }
    for content in (foreign[name], b"\xff notes"):
        Path(name).write_bytes(content)
        before = everything_written()
        with pytest.raises(FileExistsError, match=name):
            two_models[0].export("m.json")
        assert everything_written() == before


def test_a_save_that_is_killed_between_its_files_leaves_the_new_model(two_models):
    new, old = two_models
    old.save("m.pt")
    new.save("new.pt")
    os.replace("new.pt", "m.pt")
    with pytest.warns(UserWarning, match="m.pt.ckpt is not the checkpoint"):
        assert KNFModel.load("m.pt").predict(3) == new.predict(3)
    with pytest.raises(ValueError, match=r"m\.pt\.ckpt is not the checkpoint"):
        new.untrained_model().load_weights("m.pt")
    new.untrained_model().save("m.pt")
    with pytest.warns(UserWarning, match="m.pt.ckpt is not the checkpoint"):
        assert KNFModel.load("m.pt").model is None


@pytest.mark.parametrize(
    ("write", "read", "path"),
    [(KNFModel.save, KNFModel.load, "m.pt"), (KNFModel.export, KNFModel.from_export, "m.json")],
)
def test_a_save_between_the_two_files_of_another_leaves_one_whole_model(
    two_models, write, read, path, monkeypatch, recwarn
):
    slow, quick = two_models
    rename, waiting = os.replace, [quick]

    def let_the_other_save(source, target):
        rename(source, target)
        if waiting and Path(target).parent == Path.cwd():
            write(waiting.pop(), path)

    monkeypatch.setattr(os, "replace", let_the_other_save)
    write(slow, path)
    assert not waiting and len(os.listdir()) == 2
    assert read(path).predict(3, SERIES) == slow.predict(3)
    assert not [one for one in recwarn if "checkpoint" in str(one.message)]


def test_a_full_disk_raises_an_os_error_with_the_users_path(two_models):
    resource = pytest.importorskip("resource")
    other = forecaster(training="none").fit(pd.Series(wave()))
    writers = {"m.pt": two_models[0].save, "m.json": other.export, "m": other.save}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for path, write in writers.items():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, usual[1]))
        try:
            with pytest.raises(OSError) as raised:
                write(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert raised.value.errno == errno.EFBIG and raised.value.filename.startswith("m.")
    assert not os.listdir()


class MakesFolder(Callback):
    """Stands for a user's own class. Unpickling it makes a folder."""

    def __deepcopy__(self, memo):
        return self

    def __reduce__(self):
        return os.makedirs, ("made", 0o700, True)


class ReadsAttribute(MakesFolder):
    def __reduce__(self):
        return getattr, (KNFForecaster, "load_from_serial")


@pytest.mark.parametrize("own", [MakesFolder(), ReadsAttribute()])
def test_load_from_path_runs_code_only_if_the_file_is_trusted(own):
    fitted = forecaster(training="none", pl_trainer_kwargs={"callbacks": [own]})
    fitted.fit(pd.Series(wave())).save("m").close()
    with pytest.raises(pickle.UnpicklingError, match=r"m\.zip .*trusted=True"):
        KNFForecaster.load_from_path("m.zip")
    assert os.listdir() == ["m.zip"]
    for loaded in (KNFForecaster.load_from_path("m.zip", trusted=True), sktime.base.load("m")):
        assert loaded.predict([1]).equals(fitted.predict([1]))
    assert Path("made").exists() == (type(own) is MakesFolder)


HOURS = pd.date_range("2024-01-01", periods=24 * 21, freq="h")


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(40),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.date_range("2024", periods=40, tz="Europe/Paris"),
        pd.date_range("2024", periods=40, freq="W", tz="UTC"),
        pd.date_range("2024-01-15", periods=40, freq=pd.DateOffset(months=1)),
        HOURS[(HOURS.hour // 8 == 1) & (HOURS.weekday < 5)],
        HOURS[(HOURS.hour == 0) & (HOURS.weekday < 6)],
    ],
    ids=["integers", "periods", "zone", "UTC", "mid-month", "open hours", "open days"],
)
def test_load_from_path_needs_no_trust_for_data_of_any_kind(index):
    y = pd.concat({"a": pd.DataFrame({"sales": wave(len(index))}, index)})
    X = pd.DataFrame({"sky": pd.Categorical(np.resize(["sun", "rain"], len(y)))}, y.index)
    options = {"training": "none", "random_state": np.random.RandomState(0), "bounds": (0, None)}
    fitted = forecaster(8, **options).set_config(remember_data=True)
    fitted.fit(y[:-2], X[:-2], fh=[1, 2]).save("m").close()
    assert KNFForecaster.load_from_path("m.zip").predict(X=X).equals(fitted.predict(X=X))


@pytest.mark.parametrize("path", sorted(SAVED.rglob("*.zip")), ids=lambda path: path.stem)
def test_load_from_path_needs_no_trust_for_an_earlier_releases_file(path):
    assert KNFForecaster.load_from_path(path).state in ("fitted", "pretrained")
