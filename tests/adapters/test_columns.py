"""Series whose columns drive each other, through both estimators and through tables."""

import pickle
from copy import deepcopy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from darts import TimeSeries
from darts.utils.likelihood_models import QuantileRegression
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.split import SingleWindowSplitter

from knf_forecast import KNFForecaster, KNFModel, forecast
from tests.helpers import SILENT, fingerprint, forecaster, mae, model, panel_of, ts

X = np.random.default_rng(0).normal(size=703)
NOISE = 0.1 * np.random.default_rng(1).normal(size=700)
# No forecast of the follower can have a smaller mean error than its noise has.
BEST = 0.08


def follower(x=X, sign=1, others=0):
    unrelated = np.random.default_rng(2).normal(size=(700, others))
    return np.c_[sign * x[:-3] + NOISE, x[3:], unrelated]


def backtest(fitted, values, start):
    origins = range(start, len(values) - 3, 3)
    forecasts = fitted.predict(3, [ts(values[:origin]) for origin in origins])
    return mae([values[o : o + 3, 0] for o in origins], [one.values()[:, 0] for one in forecasts])


@cache
def linked():
    return model(48).fit(ts(follower()[:300], columns=["y", "x"]))


@pytest.mark.parametrize(("rows", "lookback", "others"), [(40, None, 0), (120, 4, 0), (150, 12, 9)])
def test_a_follower_is_forecast_down_to_its_noise(rows, lookback, others):
    values = follower(others=others)[: rows + 150]
    assert backtest(model(lookback).fit(ts(values[:rows])), values, rows) < 1.4 * BEST


@pytest.mark.parametrize(
    "values",
    [
        follower(sign=np.where(np.arange(700) < 400, 1, -1)),
        follower(X * np.where(np.arange(703) < 400, 1, 3)),
        follower() + 1000 * (np.arange(700) > 400)[:, None],
    ],
    ids=["the sign flips", "the swings triple", "the level leaves its range"],
)
def test_a_link_is_followed_through_a_change(values):
    fitted = deepcopy(linked())
    fitted._columns = {}
    assert backtest(fitted, values, 470) < 1.4 * BEST


def test_the_operator_does_not_depend_on_the_output_chunk():
    short, long = (model(24, chunk).fit(ts(follower()[:200])).predict(5) for chunk in (1, 20))
    np.testing.assert_allclose(short.values(), long.values(), atol=1e-6)


def test_the_interval_is_as_narrow_as_the_link_allows_and_only_for_as_long():
    fitted = forecaster(48).fit(pd.DataFrame(follower()[:300]))
    bands = fitted.predict_interval(range(1, 7), coverage=0.8)[0].to_numpy()
    assert np.diff(bands).ravel() / 2.563 == pytest.approx([0.1] * 3 + [1] * 3, rel=0.4)


def test_series_of_different_sizes_share_a_link():
    pieces = [10.0**at * (5 + follower()[at * 100 :][:100]) for at in range(5)]
    fitted = forecaster(40).fit(panel_of([piece[:-3] for piece in pieces]))
    found = fitted.predict([1, 2, 3])[0].to_numpy().reshape(5, 3) / 10.0 ** np.arange(5)[:, None]
    assert mae(found, [5 + follower()[at * 100 + 97 :][:3, 0] for at in range(5)]) < 2 * BEST


def test_the_spectrum_names_the_driver_and_the_matrix_holds_the_link():
    spectrum = linked().spectrum(component="y")
    at = spectrum.to_frame().query("name == 'x' and source == 'column'").index.item()
    part = spectrum.forecast.modes[at].values()[:3, 0]
    np.testing.assert_allclose(part, X[300:303] - X[255:303].mean(), atol=0.1)
    assert spectrum.remainder_share < 1e-4
    assert spectrum.matrix().loc["y[t]", "x[t-2]"] == pytest.approx(1, abs=0.1)
    assert np.corrcoef(spectrum.lifted_state["x[t-2]"][-40:], X[261:301])[0, 1] > 0.999999


def test_the_eigenvalues_are_those_of_a_known_linear_system():
    root = 0.95 * np.exp(2j * np.pi / 12)
    rng, values = np.random.default_rng(0), np.zeros((900, 2))
    for t in range(1, 900):
        values[t] = [[root.real, -root.imag], [root.imag, root.real]] @ values[t - 1] + rng.normal(
            size=2
        )
    spectrum = forecaster(96, 6).fit(pd.DataFrame(values)).spectrum()
    leading = spectrum.to_frame().nlargest(1, "forecast_share")
    assert abs(leading["eigenvalue"].item() - root) < 0.02
    functions = spectrum.eigenfunctions()
    along = functions.iloc[
        :, abs(functions.columns.to_numpy() - leading["eigenvalue"].item()).argmin()
    ]
    # The system's own eigenfunction is x + iy.
    assert abs(np.corrcoef(along, values[-96:] @ [1, 1j])[0, 1]) > 0.99


@pytest.mark.parametrize("framework", ["darts", "sktime"])
@pytest.mark.parametrize("as_panel", [False, True])
def test_paths_cover_a_sum_and_a_spread(framework, as_panel):
    values = 100 + np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 2200)
    past = [values[:200, :1], values[:200, 1:]] if as_panel else [values[:200]]
    if framework == "darts":
        fitted = model(200, 1, training="none", likelihood=QuantileRegression()).fit(
            list(map(ts, past))
        )
        # Each series is sampled in a batch of its own.
        sampled = fitted.predict(1, list(map(ts, past)), num_samples=2000, batch_size=1)
        draws = np.concatenate([one.all_values()[0] for one in sampled]).T
    else:
        np.random.seed(0)  # noqa: NPY002
        law = forecaster(200, training="none").fit(panel_of(past)).predict_proba([1])
        draws = law.sample(2000).to_numpy().reshape(2000, 2)
    for weights in ([1, 1], [1, -1]):
        low, high = np.quantile(draws @ weights, [0.1, 0.9])
        assert (
            0.72 < np.mean((low < values[200:] @ weights) & (values[200:] @ weights < high)) < 0.88
        )


TABLE = pd.DataFrame(follower()[:203], pd.date_range("2023-01-01", periods=203), ["y", "x"])


def test_past_covariates_mean_the_same_in_both_estimators_and_their_future_is_never_read():
    y, past = TABLE.y[:200], TABLE[["x"]]
    fitted = forecaster(24, 3, past_covariates=["x"]).fit(y, past[:200])
    series, covariates = (TimeSeries.from_series(TABLE[name][:200]) for name in "yx")
    in_darts = model(24, 3).fit(series, past_covariates=covariates).predict(3)
    assert mae(TABLE.y[200:], fitted.predict([1, 2, 3])) < 2 * BEST
    np.testing.assert_allclose(fitted.predict([1, 2, 3]), in_darts.values()[:, 0], atol=1e-6)
    steps = range(1, 7)
    np.testing.assert_array_equal(fitted.predict(steps, 100 + past[200:]), fitted.predict(steps))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).predict(steps), fitted.predict(steps)
    )

    fitted.export("model.json")
    with pytest.raises(ValueError, match="Name those columns"):
        KNFForecaster.from_export("model.json")
    again = KNFForecaster.from_export("model.json", past_covariates=["x"]).fit(y, past[:200])
    np.testing.assert_array_equal(again.predict(steps), fitted.predict(steps))
    with pytest.raises(ValueError, match="needs it"):
        fitted.update(TABLE.y[200:])
    with pytest.raises(ValueError, match=r"names 'z'.*\['x'\]"):
        forecaster(past_covariates=["z"]).fit(y, past)


@pytest.mark.parametrize("library", ["pandas", "dask"])
def test_a_table_has_past_covariates_beside_known_ones(library):
    offer = 1.0 * (np.random.default_rng(3).random(203) < 0.3)
    table = TABLE.assign(y=TABLE.y + 20 + 5 * offer, offer=offer).rename_axis("day").reset_index()
    given, future = table[:200], table[["day", "offer"]][200:]
    if library == "dask":
        given = pytest.importorskip("dask.dataframe").from_pandas(given, 2)
    result = forecast(given, 3, future=future, past_covariates="x", verbose=False)
    result = result.compute() if library == "dask" else result
    assert list(result)[:2] == ["day", "y"] and "x" not in result
    assert mae(table.y[200:], result.y) < 0.5


def test_the_fitted_parameters_hold_the_link_and_a_tuner_can_switch_it_off():
    found = forecaster(24).fit(TABLE).get_fitted_params()
    link = found["coefficients"].query("column != driver").to_dict("records")
    assert link == [
        {"column": "y", "driver": "x", "lag": 3, "coefficient": pytest.approx(1, abs=0.03)}
    ]
    assert found["operator_share"].y[:3].tolist() == [1, 1, 1]
    grid = {"architecture__cross_channel": [False, True]}
    fold = SingleWindowSplitter([1, 2, 3])
    search = ForecastingGridSearchCV(forecaster(24), fold, grid, backend=None).fit(TABLE)
    assert search.best_forecaster_.architecture == {"cross_channel": True}


def tent(length=300):
    values = [0.3]
    while len(values) < length:
        values.append(1 - 1.9 * abs(values[-1]))
    return np.array(values)


def test_an_own_measurement_makes_the_tent_map_exact_and_each_file_says_if_it_cannot_hold_it():
    values, options = tent(), {"architecture": {"measurements": ["x", torch.abs]}}
    fitted = forecaster(12, **options).fit(pd.Series(values[:-5]), fh=range(1, 6))
    np.testing.assert_allclose(fitted.predict(), values[-5:], atol=1e-6)
    assert "abs(0[t])" in fitted.spectrum().lifted_state
    fitted.save("model").close()
    loaded = KNFForecaster.load_from_path("model.zip", trusted=True)
    assert fingerprint(loaded) == fingerprint(fitted)
    with pytest.raises(ValueError, match=r"export holds only data.*'abs'"):
        fitted.export("model.json")
    with pytest.raises(ValueError, match="cannot hold one of your own"):
        forecaster(architecture={"measurements": [lambda v: v.abs()]}).save("other")

    in_darts = KNFModel(12, pl_trainer_kwargs=SILENT, **options).fit(ts(values[:-5]))
    with pytest.raises(ValueError, match=r"checkpoint holds only data.*'abs'"):
        in_darts.save("model.pt")
    copy = pickle.loads(pickle.dumps(in_darts))
    np.testing.assert_allclose(copy.predict(5).values()[:, 0], values[-5:], atol=1e-6)


def test_the_paper_preset_lifts_by_own_functions_and_names_its_state():
    options = {"preset": "paper", "architecture": {"measurements": ["x", "x^5", torch.tanh]}}
    spectrum = forecaster(12, 3, max_steps=2, **options).fit(TABLE[:60]).spectrum()
    state = spectrum.lifted_state
    assert list(state) == [
        "v0(y)",
        "v1(x)",
        "v2(y)^5",
        "v3(x)^5",
        "tanh(v4(y))",
        "tanh(v5(x))",
        "v0(y) * v1(x)",
    ]
    np.testing.assert_allclose(state["v0(y) * v1(x)"], state["v0(y)"] * state["v1(x)"], rtol=1e-5)
    assert list(state.index) == list(TABLE.index[50:60:3])
    listed = spectrum.to_frame().query("source == 'sum'")["eigenvalue"].to_numpy()
    assert abs(listed[:, None] - spectrum.eigenfunctions().columns.to_numpy()).min(1).max() < 1e-6
