"""`components` and `plot_components`, on series whose parts are known."""

import holidays
import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from matplotlib import pyplot as plt

from knf_forecast.analysis.components import components_of
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.explanation import Label, Mode
from tests.helpers import forecaster, mae, model

DAYS = pd.date_range("2022-01-01", "2024-01-14")
TIME = np.arange(len(DAYS))


@pytest.fixture(scope="module")
def shop():
    rng = np.random.default_rng(0)
    offer = 1.0 * (rng.random(len(DAYS)) < 0.2)
    truth = {
        "trend": 100 + 0.03 * TIME,
        "week": np.array([-6.0, -4, -2, 0, 4, 14, -6])[DAYS.dayofweek],
        "holidays": -40.0 * DAYS.isin(pd.to_datetime(list(holidays.US(years=[2022, 2023, 2024])))),
        "$5 off$": 20 * offer,
    }
    truth, X = pd.DataFrame(truth, DAYS), pd.DataFrame({"$5 off$": offer}, DAYS)
    sales = truth.sum(axis=1) + rng.normal(size=len(DAYS))
    fitted = forecaster(112, 28, holidays="US").fit(sales[:-28], X)
    return fitted.spectrum(), truth, fitted.predict(range(1, 29))


def test_each_column_is_its_true_part_and_they_add_up_to_the_forecast(shop):
    spectrum, truth, forecast = shop
    table = spectrum.components()
    assert table.index.equals(DAYS[-140:])
    assert [name for name in table if name in truth] == list(truth)
    for name in truth:
        assert mae(table[name], truth[name][-140:]) < 1.5, name
    assert table.loc["2023-12-25", "holidays"] == pytest.approx(-40, abs=8)
    np.testing.assert_allclose(table[-28:].drop(columns="remainder").sum(axis=1), forecast, 1e-5)


def test_the_plot_has_a_panel_for_each_column_and_one_cycle_of_a_season(shop):
    table, figure = shop[0].components(), shop[0].plot_components()
    figure.canvas.draw()
    panels = {axes.get_title("left"): axes for axes in figure.axes}
    assert list(panels) == list(table)
    drawn = np.concatenate([line.get_ydata() for line in panels["trend"].lines])
    np.testing.assert_allclose(drawn, table["trend"])
    np.testing.assert_allclose(panels["week"].lines[0].get_ydata(), table["week"][-7:])
    assert "Saturday" in [label.get_text() for label in panels["week"].get_xticklabels()]
    plt.close(figure)


def test_many_covariates_fill_ten_columns_and_keep_their_names_apart():
    rng = np.random.default_rng(0)
    names = [*"abcdefghijkl", "trend", "x"]
    modes = [
        Mode(Label("covariate", name, column=at), 2.0**at * rng.normal(size=50))
        for at, name in enumerate(names)
    ]
    modes.append(Mode(Label("column", "x", column=1), 1e5 * rng.normal(size=50)))
    total = 7 + sum(path for _, path in modes)
    columns = components_of(total, np.full(50, 7.0), modes, 10, TimeStructure())
    table = {label.name: path for label, path in columns}
    ours = {"trend", "other", "remainder"}
    assert set(table) == {*ours, *"ijkl", "trend (covariate)", "x (covariate)", "x (column)"}
    np.testing.assert_allclose(table["trend"], 7)
    np.testing.assert_allclose(table["other"], sum(path for _, path in modes[:8]))


def test_the_papers_latent_modes_become_a_trend_and_the_seasons_of_the_series():
    time, rng = np.arange(120), np.random.default_rng(0)
    truth = {
        "trend": 5 + 0.02 * time,
        "period 7.3": np.sin(2 * np.pi * time / 7.3),
        "period 24": np.sin(2 * np.pi * time / 24),
    }
    total, tangle = sum(truth.values()) + 0.01 * rng.normal(size=120), rng.normal(size=120)
    modes = [Mode(Label("sum", "", 4, 0.3), total - tangle), Mode(Label("sum", "", 8, 0.1), tangle)]
    columns = components_of(total, np.zeros(120), modes, 12, TimeStructure())
    table = {label.name: path for label, path in columns}
    assert max(mae(table[name], path) for name, path in truth.items()) < 0.1


@pytest.mark.parametrize("period", [12, 17.3])
def test_a_noisy_cycle_without_dates_is_one_column_and_noise_has_none(period):
    cycle = np.sin(2 * np.pi * np.arange(424) / period)
    noise = 0.4 * np.random.default_rng(0).normal(size=400)
    fitted = forecaster(400, 24, training="none")
    table = fitted.fit(pd.Series(cycle[:400] + noise)).spectrum().components()
    (name,) = table.filter(like="period")
    assert mae(table[name], cycle) < 0.25
    assert fitted.fit(pd.Series(noise)).spectrum().components().filter(like="period").empty


def test_the_paper_preset_shows_a_covariate_after_a_shift_in_darts():
    rng = np.random.default_rng(0)
    offer = TimeSeries(DAYS[:220], 1.0 * (rng.random(220) < 0.3), components=["offer"])
    sales = TimeSeries(DAYS[:200], 50 + 20 * offer.values()[:200, 0] + rng.normal(size=200))
    fitted = model(24, 8, preset="paper", output_chunk_shift=2, max_steps=2)
    spectrum = fitted.fit(sales, future_covariates=offer).spectrum()
    table = spectrum.components()
    assert list(table.index) == [*DAYS[176:200], *DAYS[202:210]]
    np.testing.assert_allclose(table["offer"], 20 * offer.to_series()[table.index], atol=2)
    explained = table.drop(columns="remainder").sum(axis=1)[-8:]
    np.testing.assert_allclose(explained, fitted.predict(8).to_series(), atol=0.05)
    assert len(spectrum.plot_components().axes) == table.shape[1]
    plt.close("all")


def follower():
    rng = np.random.default_rng(0)
    x = rng.normal(size=403)
    return pd.DataFrame({"y": x[:-3] + 0.1 * rng.normal(size=400), "x": x[3:]})


def test_the_paper_preset_names_a_driving_column():
    table = follower()
    options = {"segment_length": 3, "max_steps": 120, "architecture": {"feedback": False}}
    fitted = forecaster(6, 3, preset="paper", **options).fit(table)
    parts, truths = [], []
    for end in range(300, 400, 10):
        spectrum = fitted.spectrum(table[:end])
        parts += list(spectrum.components()["x"][-3:])
        truths += list(table["x"][end - 3 : end] - table["x"][end - 6 : end].mean())
    assert np.corrcoef(parts, truths)[0, 1] > 0.8
    assert spectrum.to_frame().query("source == 'column'")["name"].item() == "x"
    assert abs(np.array(spectrum.lookback.modes)).max() < 10


def test_the_paper_presets_matrices_hold_the_operator_of_a_past_covariate():
    table = follower()
    fitted = forecaster(24, 3, preset="paper", segment_length=2, past_covariates=["x"], max_steps=2)
    spectrum = fitted.fit(table["y"], table[["x"]]).spectrum()
    # One application advances two steps, and y[t+2] is x[t-1].
    assert spectrum.matrix().loc["y[t]", "x[t-1]"] == pytest.approx(1, abs=0.1)
    lifted = spectrum.lifted_state["x[t-1]"]
    assert list(lifted.index) == list(range(377, 400, 2))
    assert np.corrcoef(lifted[1:], table["x"][378:400:2])[0, 1] > 0.999
    assert np.corrcoef(spectrum.components()["x"][-3:], table["x"][-3:])[0, 1] > 0.99
    listed = spectrum.to_frame().query("source == 'history'")["eigenvalue"].to_numpy()
    roots = np.linalg.eigvals(spectrum.matrix())
    assert all(abs(roots - root).min() < 1e-5 for root in listed)


def test_a_daily_cycle_that_has_vanished_is_in_neither_the_day_nor_the_week():
    time = np.arange(24 * 42)
    values = 100 + 10 * np.sin(2 * np.pi * time / 24) * (time < 24 * 35)
    values += np.random.default_rng(1).normal(size=len(time))
    y = pd.Series(values, pd.date_range("2003-01-06", periods=len(time), freq="h"))
    components = forecaster(None).fit(y, fh=range(1, 49)).spectrum().components()
    assert components.tail(48).std().max() < 1
