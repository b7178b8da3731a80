"""The reader against the clean table that each untidy one was made from."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from knf_forecast.tables.numbers import to_numbers
from knf_forecast.tables.reader import read_table
from knf_forecast.tables.roles import Hints

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-10", periods=42)
ONE = pd.DataFrame({"date": DAYS, "sales": RNG.normal(1000, 90, 42).round(2)})
CSV = ONE.to_csv(index=False)
PANEL = pd.MultiIndex.from_product([["north", "south"], [7, 9, 11], DAYS])
PANEL = PANEL.to_frame(index=False, name=["shop", "item", "date"])
PANEL["units"] = RNG.poisson(4, len(PANEL))
WEATHER = RNG.choice(["sun", "cloud", "rain"], 42)


def read(table, time_col=None, id_col=None, target_col=None, covariates=None):
    return read_table(table, Hints(time_col, id_col, target_col, covariates, None))


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_one_series(found, times, values):
    (frame,) = found.frames()
    assert list(frame.index) == list(times)
    np.testing.assert_allclose(frame.to_numpy(float), np.asarray(values)[:, None])


def dated(form):
    return ONE.assign(date=DAYS.strftime(form))


LINES = CSV.splitlines(keepends=True)
SERIAL = (DAYS - pd.Timestamp("1899-12-30")).days
UNTIDY = {
    "saved index": csv(ONE.to_csv()),
    "saved index, shuffled": csv(ONE.sample(frac=1, random_state=0).to_csv()),
    "named index": ONE.rename_axis("row"),
    "counter": ONE.assign(n=range(1, 43)),
    "calendar parts": ONE.assign(year=2024, m=DAYS.month, wd=DAYS.dayofweek, name=DAYS.day_name()),
    "the date again": ONE.assign(key=DAYS.strftime("%Y%m%d").astype(int), serial=SERIAL),
    "notes": ONE.assign(weather=WEATHER),
    "digits": dated("%Y%m%d").astype({"date": int}),
    "serial dates": ONE.assign(date=SERIAL),
    "Unix times": ONE.assign(date=DAYS.as_unit("s").asi8),
    "short month names": dated("%d-%b-%y"),
    "American clock": dated("%m/%d/%y 12:00 AM"),
    "year, month, day": pd.DataFrame(
        {"Year": DAYS.year, "Month": DAYS.month_name(), "Day": DAYS.day, "sales": ONE["sales"]}
    ),
    "decimal commas": csv(ONE.to_csv(sep=";", decimal=",", index=False), sep=";"),
    "currency": ONE.assign(sales=ONE["sales"].map("${:,.2f}".format)),
    "spaces": csv(CSV.replace(",", " , ")),
    "empty column": csv(CSV.replace("\n", ",\n")),
    "empty rows": csv("".join([*LINES[:9], ",\n", *LINES[9:], ",\n , \n"])),
    "title": csv("Daily sales,\n,\n" + CSV),
    "title without commas": csv("Daily sales\n" + CSV),
    "units": csv("".join([LINES[0], ",EUR\n", *LINES[1:]])),
    "header twice": csv("".join([*LINES[:20], LINES[0], *LINES[20:]])),
    "total and note": csv(CSV + "Total,1\n,\nSource: the till,\n"),
    "subtotal": csv("".join([*LINES[:20], "January total,1\n", *LINES[20:]])),
    "unlabelled sum": csv(CSV + f",{ONE['sales'].sum():.2f}\n"),
    "day first, as digits": dated("%d%m%Y").astype({"date": int}),
    "month first, as digits in text": dated("%m%d%Y"),
    "decimals": ONE.assign(sales=[Decimal(f"{value:.3f}") for value in ONE["sales"]]),
    "arrow decimals": ONE.astype({"sales": pd.ArrowDtype(pa.decimal128(9, 3))}),
    "lists": ONE.assign(tags=[["food", "fresh"]] * 42),
    "polars structs": pl.from_pandas(ONE).with_columns(tags=pl.struct(a=1)),
    "polars": pl.read_csv(io.StringIO("Daily sales,\n" + CSV + "Total,1\n")),
    "arrow dates": ONE.astype({"date": "date32[pyarrow]", "sales": "double[pyarrow]"}),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_a_table_as_a_spreadsheet_leaves_it_is_the_clean_table(name):
    before = repr(UNTIDY[name])
    found = read(UNTIDY[name])
    assert found.roles.targets == ("sales",) and repr(UNTIDY[name]) == before
    assert_one_series(found, DAYS, ONE["sales"])


HOURS = pd.date_range("2024-01-10", periods=42, freq="h")
MONTHS = pd.date_range("2020-05-01", periods=42, freq="MS")
MONDAYS = pd.date_range("2020-10-05", periods=42, freq="7D")
FIFTIES = pd.date_range("1957-01-01", periods=42, freq="MS")
CENTURY = pd.date_range("1940-01-01", periods=42, freq="2YS")
OFF_THE_MINUTE = pd.date_range("2024-01-10 00:00:02", periods=42, freq="10s")
QUARTERS = pd.period_range("2010Q1", periods=42, freq="Q")


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"date": HOURS.strftime("%Y-%m-%d"), "clock": HOURS.strftime("%I:%M %p")}, HOURS),
        ({"date": HOURS.date, "at": HOURS.time}, HOURS),
        ({"date": HOURS.normalize(), "hour": HOURS.hour}, HOURS),
        ({"date": (45301 + np.arange(42) / 24).round(5)}, HOURS),
        ({"year": MONTHS.year, "month": MONTHS.month}, MONTHS),
        ({"month": 100 * MONTHS.year + MONTHS.month}, MONTHS),
        ({"booked": (MONTHS - pd.Timestamp("1899-12-30")).days}, MONTHS),
        ({"month": MONTHS.strftime("%b-%y")}, MONTHS),
        ({"month": MONTHS.strftime("%b %Y")}, MONTHS),
        ({"month": MONTHS.strftime("%Y.%m").astype(float)}, MONTHS),
        ({"date": MONTHS.strftime("%m.%Y").astype(float)}, MONTHS),
        ({"month": FIFTIES.strftime("%b-%y")}, FIFTIES),
        ({"date": CENTURY.strftime("%d-%b-%y")}, CENTURY),
        ({"time": HOURS + pd.to_timedelta(np.arange(42) % 4 - 1, "s")}, HOURS),
        ({"time": HOURS + pd.to_timedelta(np.arange(42) * 977, "ms")}, HOURS),
        ({"time": OFF_THE_MINUTE}, OFF_THE_MINUTE),
        ({"week": MONDAYS.strftime("%G-W%V")}, MONDAYS),
        ({"week": MONDAYS.strftime("%G%V").astype(int)}, MONDAYS),
        ({"quarter": QUARTERS.strftime("Q%q %Y")}, QUARTERS),
        ({"year": np.arange(1981.0, 2023)}, range(1981, 2023)),
        ({"season": range(1981, 2023)}, range(1981, 2023)),
        ({"t": range(5, 47)}, range(5, 47)),
    ],
)
def test_a_time_in_any_form_is_one_time_and_no_target(columns, times):
    table = pd.DataFrame({**columns, "sales": ONE["sales"]})[::-1]
    assert_one_series(read(table), times, ONE["sales"])


@pytest.mark.parametrize("name", ["visits_per_day", "time", "last_year"])
@pytest.mark.parametrize("size", [1800, 45_000])
def test_a_measurement_is_not_the_time_for_its_name_and_size(name, size):
    table = pd.DataFrame({name: RNG.integers(size - 290, size + 290, 42), "sales": ONE["sales"]})
    assert read(table).roles.targets == (name, "sales")


def test_a_named_date_takes_its_clock_only_if_it_needs_it():
    hourly = pd.DataFrame({"day": HOURS.date, "at": HOURS.time, "y": ONE["sales"]})
    assert_one_series(read(hourly, time_col="day"), HOURS, ONE["sales"])
    opening = PANEL.assign(at=PANEL["shop"].map({"north": "08:00", "south": "09:00"}))
    assert list(read(opening, time_col="date").times_of(0)) == list(DAYS)


def test_without_dates_an_empty_row_is_a_missing_value_and_a_lone_counter_is_the_target():
    assert_one_series(read(pd.Series([1, np.nan, 3])), range(3), [1, np.nan, 3])
    assert_one_series(read(pd.Series(range(1990, 2020))), range(30), range(1990, 2020))


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        (["1.201,5", "-3", " "], [1201.5, -3, np.nan]),
        (["1\xa0201,5 €", "(2,25 €)"], [1201.5, -2.25]),
        (["1'201.5", "7-", "\u22122e3"], [1201.5, -7, -2000]),
        (["12,34,567", "1,000"], [1234567, 1000]),
        (["987", "1,210", "1,201"], [987, 1210, 1201]),
        (["987", "1.210", "1.201"], [987, 1210, 1201]),
        (["0", "20.250", "21"], [0, 20.25, 21]),
        (["1,5", "NA", "#N/A"], [1.5, np.nan, np.nan]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["12.5%", 3], [12.5, 3]),
    ],
)
def test_numbers_as_text(text, numbers):
    np.testing.assert_allclose(to_numbers(pd.Series(text, dtype=object))[0], numbers)


@pytest.mark.parametrize(
    ("table", "ids"),
    [
        (PANEL, ("shop", "item")),
        (PANEL.astype({"item": float}), ("shop", "item")),
        (PANEL.assign(weather=np.tile(WEATHER, 6), size=PANEL["item"] * 2.0), ("shop", "item")),
        (PANEL.assign(shop=PANEL["shop"].replace("south", "Total")), ("shop", "item")),
        (PANEL.assign(shop=[" north", *PANEL["shop"][1:]]), ("shop", "item")),
        (csv(PANEL.to_csv(index=False) + "Total,,,1\n"), ("shop", "item")),
        (PANEL.assign(item=PANEL["shop"] + PANEL["item"].astype(str)), ("item",)),
    ],
)
def test_the_ids_are_the_fewest_columns_that_make_whole_series(table, ids):
    found = read(table.sample(frac=1, random_state=0) if len(table) == len(PANEL) else table)
    assert found.roles.ids == ids and found.roles.targets == ("units",)
    series = sorted(frame["units"].tolist() for frame in found.frames())
    assert series == sorted(PANEL["units"].to_numpy().reshape(6, 42).tolist())


def test_a_shop_that_opened_lately_is_a_series():
    table = pd.concat([ONE.assign(shop="old"), ONE[-10:].assign(shop="new")])
    assert read(table).keys() == [("new",), ("old",)]


TWICE = pd.concat([ONE.assign(weather=WEATHER), ONE[5:6].assign(weather="snow")])
RELAY = pd.concat([ONE[:22].assign(note="old till"), ONE[21:].assign(note="new till")])
WEEKS = ONE.assign(date=DAYS.to_period("W").start_time, weekday=DAYS.day_name())
GROUPED = ONE["sales"].round().map(lambda value: f"{value:,.0f}".replace(",", "."))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TWICE, r"2024-01-15.* second time at position 42.*\['weather'\]"),
        (RELAY, r"2024-01-31.* second time.*\['note'\].*`id_col`"),
        (WEEKS, r"\['weekday'\].*`id_col`"),
        (pd.concat([PANEL, PANEL[50:51]]), "2024-01-18.* of shop=north, item=9 comes a second"),
        (PANEL.assign(shop=["North", *PANEL["shop"][1:]]), r"\['North', 'north'\].*`id_col`"),
        (ONE.assign(sales=[f"1,{201 + i}" for i in range(42)]), "'sales'.*two ways.*`thousands"),
        (ONE.assign(sales=GROUPED.astype(float)), "'sales'.*group thousands.*`target_col`"),
        (ONE.assign(sales=["$1", *["€2"] * 41]), "'sales' mixes the units"),
        (ONE.assign(mass=[f"{i} kg" for i in range(42)]), "'mass' is not numeric.*`target_col`"),
        (csv(ONE.to_csv(sep=";", decimal=",", index=False)), "sep=';'"),
        (csv(CSV.replace(",", ";")), "file's path.*sep=';'"),
        (csv(CSV.replace(",", "\t")), "file's path"),
        (csv("year,a,b\n" + "".join(f"{1990 + i},{i},9,\n" for i in range(9))), "have shifted"),
        (csv(LINES[0] + "".join(LINES[1:]).replace("\n", ",\n")), "'sales'.*`index_col=False`"),
        (csv(PANEL.replace("north", "NA").to_csv(index=False)), "id 'shop' is empty at position 0"),
        (PANEL.assign(shop=PANEL["shop"].where(PANEL.index % 126 == 0)), "'shop' is empty.*ffill"),
        (dated("%y%m%d").astype({"date": int}), "'date' has 240110.*`format`"),
        (ONE.assign(date=2010 + np.arange(42) / 4), "'date' has .*2010.0.* not a date"),
        (ONE.assign(sales=["20.250", *["100"] * 41]), "'20.250' is 20250 or 20.250"),
        (csv("".join(LINES[1:])), "header=None"),
        (dated("%Y-%m-%d").set_index("date").T, "`melt`"),
        (csv(ONE[["date"]].to_csv()), "no column of numbers"),
        (pd.DataFrame({"year": range(1981, 2021)}), "no column of numbers"),
        (csv("".join([LINES[0], ",\n", *LINES[1:4], ",5\n", *LINES[4:]])), "empty at position 4"),
    ],
)
def test_what_cannot_be_read_safely_is_refused_with_its_column_and_the_remedy(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(table)


def test_what_is_named_is_taken_as_it_is():
    table = ONE.assign(sales=GROUPED.astype(float), n=range(42))
    assert read(table, target_col=["n", "sales"]).values.equals(table[["n", "sales"]])
    assert len(read(RELAY, id_col="note")) == 2


def test_a_covariate_is_words_unless_it_is_numbers_as_text():
    table = ONE.assign(weather=WEATHER, price=["1,5", "2"] * 21, code=["1", "2"] * 21)
    found = read(table, covariates=["weather", "price", "code"])
    assert found.roles.text_covariates == ("weather", "code")
    assert found.values["price"].tolist() == [1.5, 2] * 21


def test_the_reading_is_one_line_with_every_role():
    found = read(PANEL.assign(offer=True, note="x"), covariates="offer")
    assert found.describe() == (
        "Read 6 series: time 'date' (frequency D); id 'shop', 'item'; target 'units'; "
        "covariates 'offer'; left out 'note'."
    )


def test_the_reading_names_a_series_that_a_mistyped_id_has_made():
    found = read(PANEL.assign(shop=["nrth", *PANEL["shop"][1:]]))
    assert found.describe().endswith("target 'units'; series ('nrth', 7) has only 1 row(s).")


@pytest.mark.parametrize("items", [("Colgate Total", "Total Wine", "tea"), ("101", "102", "Total")])
def test_a_series_called_total_stays_beside_a_second_column_of_dates_that_is_mostly_blank(items):
    table = pd.concat([ONE.assign(item=item) for item in items], ignore_index=True)
    table["offer ends"] = table["date"].where(table.index == 0)
    assert read(table, "date", "item", "sales").keys() == [(item,) for item in items]


@pytest.mark.parametrize("library", [pd, pl])
def test_a_totals_row_does_not_make_a_target_of_the_year(library):
    lines = [f"{year},{year % 7 + 20}" for year in range(2000, 2020)]
    roles = read(
        library.read_csv(io.StringIO("\n".join(["year,sales", *lines, "Total,461"])))
    ).roles
    assert (roles.time, roles.targets) == (("year",), ("sales",))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/Berlin"])
def test_local_midnights_with_their_offsets_keep_their_dates(zone):
    days = pd.date_range("2024-03-10", periods=42)
    table = csv(ONE.assign(date=days.tz_localize(zone)).to_csv(index=False))
    assert_one_series(read(table), days, ONE["sales"])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Asia/Kolkata", "UTC"])
def test_times_with_offsets_keep_their_clock_through_the_next_change(zone):
    hours = pd.date_range("2024-03-01", "2024-04-02", freq="h", tz=zone)
    found = read(csv(pd.DataFrame({"time": hours, "y": 0.5}).to_csv(index=False))).times_of(0)
    assert list(found) == list(hours) and list(found.hour) == list(hours.hour)
    winter = pd.Timestamp("2024-12-01", tz=zone)
    assert winter.tz_convert(found.tz).hour == 0


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([1, np.nan, 1], [1, 0, 1]),
        ([10, *[np.nan] * 4, 20], [10, 0, 0, 0, 0, 20]),
        ([1, 0, 0, np.nan], [1, 0, 0, np.nan]),
        ([2.5, 2.5, np.nan], [2.5, 2.5, np.nan]),
    ],
)
def test_a_blank_is_zero_in_a_flag_and_missing_in_a_price(given, expected):
    found = read(ONE.assign(x=np.resize(given, 42)), covariates="x")
    np.testing.assert_array_equal(found.values["x"], np.resize(expected, 42))
