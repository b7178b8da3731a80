"""Tables that lack rows, against the whole table that they were cut from."""

import numpy as np
import pandas as pd
import pytest

from knf_forecast.tables.reader import read_table
from knf_forecast.tables.roles import Hints

DAYS = pd.date_range("2024-01-01", periods=120)
WHOLE = pd.MultiIndex.from_product([list("abc"), DAYS]).to_frame(False, ["item", "date"])
WHOLE["units"] = np.random.default_rng(0).poisson(np.repeat([0.2, 0.6, 8], 120))
WHOLE.loc[WHOLE["date"] == DAYS[0], "units"] = 1
SOLD = WHOLE[WHOLE["units"] > 0]


def units(table, **hints):
    return pd.concat(read_table(table, Hints(**hints)).frames())["units"]


def test_counts_that_are_never_zero_get_their_zeros_up_to_the_last_date():
    shuffled = SOLD.sample(frac=1, random_state=0)
    assert units(shuffled).equals(WHOLE.set_index("date")["units"].astype(float))
    assert "missing rows are zeros" in read_table(SOLD, Hints()).describe()


def test_one_sparse_series_is_daily_and_a_day_that_no_series_has_stays_closed():
    alone = SOLD[SOLD["item"] == "a"]
    assert list(units(alone).index) == list(pd.date_range(DAYS[0], alone["date"].max()))
    found = units(SOLD[SOLD["date"].dt.dayofweek < 6])
    assert list(found) == list(WHOLE["units"][WHOLE["date"].dt.dayofweek < 6])


@pytest.mark.parametrize("table", [SOLD.assign(units=SOLD["units"] + 20), WHOLE.drop(index=[5, 9])])
def test_large_counts_and_counts_with_zeros_keep_their_gaps_unless_told(table):
    assert len(units(table)) == len(table)
    assert len(units(table, missing_rows="zero")) == len(WHOLE)
    assert len(units(SOLD, missing_rows="gap")) == len(SOLD)


def test_the_covariates_of_added_rows_do_not_give_the_zeros_away():
    found = read_table(SOLD.assign(offer="no"), Hints(covariates=("offer",)))
    assert list(found.values["offer"]) == ["no"] * len(WHOLE)


@pytest.mark.parametrize("year", [2025, 2042, 2204, 2014])
def test_a_mistyped_year_is_refused_with_its_row(year):
    table = WHOLE.copy()
    table.loc[130, "date"] = table.loc[130, "date"].replace(year=year, month=6)
    with pytest.raises(ValueError, match=f"{year}-06-11 00:00:00 at position 130 is far"):
        units(table)


def test_series_of_other_years_and_a_long_closure_are_no_mistake():
    later = WHOLE["date"] + pd.DateOffset(years=28)
    assert len(units(WHOLE.assign(date=WHOLE["date"].where(WHOLE["item"] != "c", later)))) == 360
    reopened = WHOLE["date"] + pd.to_timedelta(400 * (WHOLE["date"] > DAYS[100]), "D")
    assert len(units(WHOLE.assign(date=reopened))) == 360
