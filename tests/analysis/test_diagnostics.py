import numpy as np
import pandas as pd
import pytest

from knf_forecast import diagnose
from tests.helpers import panel_of, ts, walk, wave

TIME = np.arange(2400)


def row(values, **kwargs):
    return diagnose(values, **kwargs).iloc[0]


def test_white_noise_is_unforecastable_with_no_season():
    found = row(10 + np.random.default_rng(0).standard_normal(2400))
    # The periodogram of noise is exponential, whose entropy falls short by 1 - Euler's constant.
    assert found["forecastability"] == pytest.approx((1 - np.euler_gamma) / np.log(1200), abs=0.01)
    assert found["seasonality"] <= 0.1 and abs(found["trend"]) < 1e-3


def test_a_sinusoid_is_forecastable_seasonal_and_not_chaotic():
    found = row(np.sin(2 * np.pi * 190 * TIME / 2400))
    assert found["forecastability"] == pytest.approx(1) and found["seasonality"] == 1
    assert abs(found["lyapunov_exponent"]) < 0.02


def test_a_line_has_its_slope_over_its_level_as_trend():
    found = row(100 + 2.0 * np.arange(51))
    assert found["trend"] == pytest.approx(2 / 150) and found["seasonality"] == 0


def test_a_random_walk_is_seldom_called_seasonal():
    assert row(walk(10000))["seasonality"] < 0.15


def test_the_logistic_map_has_exponent_ln_two():
    values = [0.123]
    for _ in TIME:
        values.append(4 * values[-1] * (1 - values[-1]))
    assert row(values)["lyapunov_exponent"] == pytest.approx(np.log(2), rel=0.05)


def test_every_kind_of_input_gives_the_same_table():
    arrays = [wave(), walk(120)]
    expected = diagnose(arrays).to_numpy()
    for given in (
        [ts(a) for a in arrays],
        np.column_stack(arrays),
        panel_of(arrays),
        {"a": pd.Series(arrays[0]), "b": arrays[1]},
    ):
        np.testing.assert_allclose(diagnose(given), expected)
    with pytest.raises(ValueError, match=r"series 1.*minimum is 12"):
        diagnose([wave(), wave(5)])


def test_it_says_how_a_table_was_read_unless_told_not_to(capsys):
    table = pd.DataFrame({"year": range(1901, 2021), "flow": wave()})
    line = "Read 1 series: time 'year' (frequency 1); no id; target 'flow'."
    assert diagnose(table).attrs["reading"] == line == capsys.readouterr().err.strip()
    diagnose(table, verbose=False)
    diagnose(wave())
    assert capsys.readouterr() == ("", "")
