import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from matplotlib import pyplot as plt
from sktime.datasets import load_airline

from examples import nonlinear_system
from knf_forecast import KNFModel
from knf_forecast.core.paper.modes import unalias
from tests.helpers import ROOT, forecaster, mae, model, ts, walk, wave


def leading_cycle(spectrum):
    frame = spectrum.to_frame()
    return frame[np.isfinite(frame["period"])].iloc[0]


@pytest.mark.parametrize(("period", "lookback"), [(7, 24), (12, 36), (30, 90)])
@pytest.mark.parametrize("seed", range(2))
def test_the_leading_oscillating_mode_has_the_true_period(period, lookback, seed):
    fitted = model(lookback, training="none").fit(
        ts(wave(300 + seed, period, noise=0.3, slope=0.05, seed=seed))
    )
    for feedback in (True, False):
        assert leading_cycle(fitted.spectrum(feedback=feedback))["period"] == pytest.approx(
            period, rel=0.05
        )


def test_the_airline_series_shows_a_twelve_month_mode_on_its_own_dates():
    spectrum = forecaster(None).fit(load_airline()).spectrum()
    assert leading_cycle(spectrum)["period"] == pytest.approx(12, rel=0.02)
    assert spectrum.forecast.modes[0].index[0] == pd.Period("1961-01", "M")
    pd.testing.assert_series_equal(spectrum.lookback.total, load_airline(), check_freq=False)


@pytest.mark.parametrize(
    ("period", "rate", "lookback"), [(12, 0.02, 48), (20, 0.01, 60), (9.5, 0.03, 36)]
)
def test_a_damped_oscillation_shows_its_decay_rate(period, rate, lookback):
    time = np.arange(200)
    mode = leading_cycle(
        model(lookback).fit(ts(np.exp(-rate * time) * np.cos(2 * np.pi * time / period))).spectrum()
    )
    assert mode["growth_rate"] == pytest.approx(-rate, rel=0.2)


@pytest.mark.parametrize(
    ("options", "largest_remainder"),
    [
        ({}, 1e-3),
        ({"output_chunk_shift": 3}, 1e-3),
        ({"architecture": {"local_operator": False}}, 1e-3),
        ({"ensemble_size": 2}, 1e-3),
        ({"preset": "paper", "architecture": {"hidden_layers": 0}}, 1e-3),
        ({"preset": "paper"}, 0.01),
        ({"preset": "paper", "ensemble_size": 2}, 0.01),
    ],
)
@pytest.mark.filterwarnings("ignore:.*scratch")
def test_parts_add_up_and_the_modes_are_the_operators_eigenvalues(options, largest_remainder):
    fitted = model(23, max_steps=4, **options).fit(ts(wave(noise=0.3)))
    spectrum = fitted.spectrum()
    for parts, total in [
        (spectrum.forecast, fitted.predict(11)),
        (spectrum.lookback, ts(wave(noise=0.3))[-23:]),
    ]:
        added = parts.level + parts.remainder + sum(parts.modes)
        assert added.time_index.equals(total.time_index)
        np.testing.assert_allclose(added.values(), total.values(), atol=1e-6)
    assert spectrum.remainder_share < largest_remainder
    table = spectrum.components()
    assert list(table.index) == [
        *spectrum.lookback.total.time_index,
        *fitted.predict(11).time_index,
    ]
    truth = np.r_[wave(noise=0.3)[-23:], fitted.predict(11).values().ravel()]
    np.testing.assert_allclose(table.sum(axis=1), truth)
    assert table["remainder"][-11:].abs().max() < 3 * largest_remainder
    frame, without = spectrum.to_frame(), spectrum.global_operator + spectrum.local_operator
    assert frame["share"].is_monotonic_decreasing and frame["share"].sum() == pytest.approx(1)
    for operator, table in [
        (without + spectrum.feedback_operator, frame),
        (without, fitted.spectrum(feedback=False).to_frame()),
    ]:
        modes = table[table["source"].isin(["trend", "global", "local", "sum"])].dropna()
        distances = abs(np.linalg.eigvals(operator)[:, None] - modes["eigenvalue"].to_numpy())
        assert distances.min(0).max() < 1e-5


def part_of(spectrum, query):
    """The lookback's and the forecast's path of the one row that matches."""
    (row,) = spectrum.to_frame().query(query).index
    return spectrum.lookback.modes[row].to_numpy(), spectrum.forecast.modes[row].to_numpy()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_line_and_a_sine_get_their_true_parts_in_any_unit(unit):
    time = np.arange(224)
    line, sine = 0.05 * (time - 199), 2 * np.sin(2 * np.pi * time / 12)
    values = 30 + line + sine + 0.1 * np.random.default_rng(0).normal(size=224)
    spectrum = forecaster(200, 24, training="none").fit(pd.Series(unit * values[:200])).spectrum()
    assert spectrum.remainder_share < 1e-3
    np.testing.assert_allclose(spectrum.forecast.level / unit, 30, atol=0.3)
    for query, truth in [("source == 'trend'", line), ("11.9 < period < 12.1", sine)]:
        past, future = part_of(spectrum, query)
        assert mae(past / unit, truth[:200]) < 0.2 and mae(future / unit, truth[200:]) < 0.2


@pytest.mark.parametrize(
    "values",
    [
        [5.0],
        [0.0] * 30,
        [np.nan] * 9 + [*wave(21)],
        [*wave(30)] + [np.nan] * 40,
        1.2 ** np.arange(40),
    ],
    ids=["one value", "zeros", "late start", "long gap", "explosive"],
)
def test_an_awkward_window_has_finite_parts_that_add_up(values):
    fitted = forecaster(training="none").fit(pd.Series(wave()))
    spectrum = fitted.spectrum(pd.Series(values))
    parts = spectrum.forecast
    np.testing.assert_allclose(parts.level + sum(parts.modes), parts.total, 1e-4, 1e-9)
    assert np.isfinite(spectrum.lookback.modes).all()
    assert np.isfinite(spectrum.components()).all(axis=None)


@pytest.mark.parametrize("calendar", [True, False])
def test_a_week_that_has_vanished_is_in_no_part_of_the_forecast(calendar):
    time = np.arange(260)
    week = 10 * np.sin(2 * np.pi * time / 7) * (time < 200)
    noise = np.random.default_rng(0).normal(size=260)
    series = pd.Series(100 + week + noise, pd.date_range("2024-01-01", periods=260))
    fitted = forecaster(56, 14, architecture={"calendar": calendar}).fit(series[:200])
    spectrum = fitted.spectrum(series)
    assert spectrum.to_frame().query("6.9 < period < 7.1")["name"].item() == calendar * "week"
    assert spectrum.remainder_share < 1e-3
    largest = max(part.std() for part in spectrum.forecast.modes)
    assert largest < spectrum.forecast.total.std() + 1


def test_without_feedback_an_offer_that_wore_off_has_its_fitted_effect():
    days, rng = pd.date_range("2024-01-01", periods=334), np.random.default_rng(0)
    X = pd.DataFrame({"offer": 1.0 * (rng.random(334) < 0.2)}, days)
    series = (100 + rng.normal(size=334) + 30 * X["offer"] * (np.arange(334) < 200))[:320]
    fitted = forecaster(112, 14).fit(series[:200], X[:200])
    offered = X["offer"].to_numpy()[320:] > 0
    assert offered.any()
    for feedback, truth in [(True, 0), (False, 30)]:
        spectrum = fitted.spectrum(series, X, feedback=feedback)
        effect = part_of(spectrum, "name == 'offer'")[1]
        np.testing.assert_allclose(effect[offered], truth, atol=6)
        assert not effect[~offered].any()
    assert spectrum.feedback_operator.min() < -0.3


def test_each_component_has_its_own_effect_of_a_covariate():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"offer": 1.0 * (rng.random(212) < 0.3)})
    sizes = {"a": 20, "b": -8}
    frame = pd.DataFrame({k: rng.normal(size=212) + size * X["offer"] for k, size in sizes.items()})
    fitted = forecaster(48, 12).fit(frame[:200], X[:200])
    for component, size in sizes.items():
        spectrum = fitted.spectrum(X=X, component=component)
        assert spectrum.remainder_share < 1e-3
        effect = np.concatenate(part_of(spectrum, "name == 'offer'"))
        np.testing.assert_allclose(effect, size * X["offer"][-60:], atol=1.5)


def test_a_model_of_an_older_format_says_how_to_get_a_spectrum_and_still_has_a_shift_score():
    old = KNFModel.from_export(ROOT / "tests/saved/format-2/paper.json")
    series = ts(np.c_[wave(), wave() + 9 * (np.arange(120) >= 90)])
    with pytest.raises(ValueError, match=r"`spectrum` needs today's network\. Fit a new model"):
        old.spectrum(series)
    assert 90 <= old.shift_score(series)["1"].to_series().idxmax() < 100


def test_a_remainder_of_most_of_the_forecast_gets_a_warning():
    # The parts are the median's, which is zero for rare sales.
    sales = 5.0 * (np.random.default_rng(0).random(200) < 0.2)
    fitted = model(48, 12, point="mean", training="none").fit(ts(sales))
    with pytest.warns(UserWarning, match="of the forecast of series 0 unexplained"):
        assert fitted.spectrum().remainder_share > 0.5


def test_a_component_is_explained_by_name_in_both_frameworks():
    frame = pd.DataFrame({"a": wave(period=7), "b": wave(period=12)})
    ours = forecaster(48, training="none").fit(frame).spectrum(component="b")
    theirs = model(48, training="none").fit(ts(frame, columns=["a", "b"])).spectrum(component="b")
    assert leading_cycle(ours)["period"] == pytest.approx(12, rel=0.05)
    pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame())


@pytest.mark.parametrize("period", [3, 5, 7, 13, 40])
def test_a_period_under_two_segments_is_told_from_its_aliases(period):
    root = np.exp(2j * np.pi / period)
    assert 2 * np.pi / unalias(root**13, root ** np.arange(13)) == pytest.approx(period)


def test_the_plot_draws_the_data_and_the_leading_modes():
    spectrum = model(training="none").fit(ts(walk())).spectrum()
    figure = spectrum.plot(n_modes=2)
    circle, data, first, _ = figure.axes
    np.testing.assert_allclose(np.hypot(*circle.lines[0].get_data()), 1)
    np.testing.assert_allclose(data.lines[0].get_ydata(), walk()[-24:])
    np.testing.assert_allclose(
        first.lines[1].get_ydata(), spectrum.forecast.modes[0].values().ravel()
    )
    plt.close(figure)


@pytest.mark.parametrize("dictionary", nonlinear_system.DICTIONARIES)
@pytest.mark.slow
def test_the_papers_nonlinear_system_is_recovered(dictionary):
    error, rates = nonlinear_system.score(nonlinear_system.fit(dictionary))
    assert error < 0.01
    if dictionary == "D1":
        np.testing.assert_allclose(rates, [-1, -0.2, -0.1], rtol=0.02)


@pytest.mark.parametrize("multiplied", [False, True])
def test_the_calendar_and_each_covariate_have_their_own_true_part(multiplied):
    days, rng = pd.date_range("2020-01-01", periods=1114), np.random.default_rng(0)
    sale, idle, lead = 1.0 * (rng.random(1114) < 0.2), rng.random(1114), rng.standard_normal(1128)
    year = 20 * np.sin(2 * np.pi * np.arange(1114) / 365.25)
    effect = 0.5 * (100 + year) * sale if multiplied else 50 * sale
    values = 100 + year + effect + 4 * lead[:-14] + 0.3 * rng.standard_normal(1114)
    series = TimeSeries(days[:1100], values[:1100])
    past = TimeSeries(days, lead[14:], components=["lead"])
    future = TimeSeries(days, np.c_[sale, idle], components=["sale", "idle"])
    fitted = model(28, 14, max_steps=8).fit(series, past, future)
    spectrum = fitted.spectrum()
    frame = spectrum.to_frame()
    assert spectrum.remainder_share < 1e-3
    assert spectrum.forecast.total == fitted.predict(14)

    def part(source, name):
        (row,) = frame.index[(frame["source"] == source) & (frame["name"] == name)]
        return spectrum.forecast.modes[row].values().ravel()

    assert sale[1100:].any()
    np.testing.assert_allclose(part("covariate", "sale"), effect[1100:], atol=5)
    components = spectrum.components()[-14:]
    np.testing.assert_allclose(components["sale"], part("covariate", "sale"))
    np.testing.assert_allclose(components["lead"], part("covariate", "lead"))
    assert components["idle"].abs().max() < 0.05 * 50
    assert mae(part("calendar", "year"), year[1100:]) < 5
    assert frame.set_index("name").loc["year", "period"] == pytest.approx(365.24, abs=0.01)
    titles = [axes.get_title("left") for axes in spectrum.plot(4).axes]
    assert any("covariate: sale" in t for t in titles) and any(
        "calendar: year" in t for t in titles
    )
    plt.close("all")
    assert np.corrcoef(part("covariate", "lead"), lead[1100:1114])[0, 1] > 0.95
