"""Recipes for the sets without covariates or a change of regime.

Each takes the paths of its source files and returns a long table `id,time,y`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from knf_forecast.benchmark.datasets.recipes.tools import (
    dated,
    long_table,
    numbered,
    read_csv,
    read_dated,
    read_rda,
    read_tsf,
    select,
)


def aus_retail(source: Path) -> pd.DataFrame:
    """Build monthly retail turnover by Australian state and industry, less discontinued series."""
    table = read_rda(source)
    table["id"] = table["State"] + "/" + table["Industry"]
    table["time"] = pd.to_datetime(table["Month"], unit="D")
    turnover = table.pivot(index="time", columns="id", values="Turnover")
    current = turnover.loc[:, turnover.iloc[-1].notna()]
    return long_table({name: values.dropna() for name, values in current.items()})


def australian_tourism(source: Path) -> pd.DataFrame:
    """Build the quarterly hierarchy of domestic tourism, less the state totals that darts adds."""
    table = read_csv(source).drop(columns=["NSW", "VIC", "QLD", "SA", "WA", "TAS", "NT"])
    return long_table({name: dated(values, "1998", "QS") for name, values in table.items()})


def bank_calls(source: Path) -> pd.DataFrame:
    """Build the calls to a bank in every five minutes of its working hours."""
    table = read_rda(source)
    times = pd.to_datetime(table["DateTime"], unit="s")
    return long_table(select(table.set_index(times), calls="Calls"))


def bizitobs_application(source: Path) -> pd.DataFrame:
    """Build the latency and the calls of a demonstration web shop, every ten seconds."""
    table = read_dated(source, "date")
    return long_table(
        select(table, latency_mean="Robot-Shop:latency.mean", calls_sum="Robot-Shop:calls.sum")
    )


def bizitobs_l2c_hourly(source: Path) -> pd.DataFrame:
    """Build hourly means of the indicators of a simulated ordering process."""
    table = read_dated(source, "date").tz_localize(None).filter(regex="^(Weekly|activity)")
    return long_table(table.resample("h").mean().round(6))


def car_parts(source: Path) -> pd.DataFrame:
    """Build the intermittent monthly sales of car parts."""
    return long_table(numbered(np.asarray(read_rda(source)).T, "1998", "MS"))


def cif_2016(past_12: Path, past_6: Path, future_12: Path, future_6: Path) -> pd.DataFrame:
    """Build the monthly series of CIF 2016, whose files are split by horizon and have no dates."""
    series = dict(_rejoin(past_12, future_12) + _rejoin(past_6, future_6))
    names = sorted(series, key=lambda name: int(name.removeprefix("ts")))
    return long_table({name: pd.Series(series[name]) for name in names})


def covid_deaths(source: Path) -> pd.DataFrame:
    """Build cumulative deaths from COVID-19 by region, over the first 212 days."""
    table = read_csv(source)
    names = table["Country/Region"] + ("/" + table["Province/State"]).fillna("")
    deaths = table.set_index(names).iloc[:, 4:].T.head(212)
    return long_table(deaths.set_index(pd.to_datetime(deaths.index, format="%m/%d/%y")))


def ecdc_ili(source: Path) -> pd.DataFrame:
    """Build weekly rates of influenza-like illness, in countries with 150 reports up to 2026."""
    table = read_csv(source).query("indicator == 'ILIconsultationrate' and age == 'total'")
    table = table.set_index(pd.to_datetime(table["yearweek"] + " 1", format="%G-W%V %u"))
    series = {}
    for country, rates in table.sort_index().groupby("countryname")["value"]:
        if len(rates) >= 150 and rates.index[-1].year == 2026:
            series[country] = rates.asfreq("W-MON")
    return long_table(series)


def favorita_items(source: Path) -> pd.DataFrame:
    """Build daily sales of every fourth grocery item that has at least 300 days, without dates."""
    items = [(name, sales) for name, sales in read_tsf(source).items() if len(sales) >= 300]
    return long_table({name: pd.Series(sales) for name, sales in items[::4]})


def fred_md(source: Path) -> pd.DataFrame:
    """Build the US macroeconomic series that are complete from January 1959 to August 2019."""
    table = read_rda(source).head(728).dropna(axis="columns")
    return long_table({name: dated(values, "1959", "MS") for name, values in table.items()})


def hospital(source: Path) -> pd.DataFrame:
    """Build monthly patient counts for medical products."""
    return long_table(numbered(np.asarray(read_rda(source)).T, "2000", "MS"))


def madrid_transit(source: Path) -> pd.DataFrame:
    """Build the daily riders of Madrid's four transport networks."""
    return long_table(read_dated(source, "date").drop(columns="total"))


def nab_aws(*sources: Path) -> pd.DataFrame:
    """Build server metrics that contain real anomalies, as means on a five-minute grid."""
    metrics = {source.stem: read_dated(source, "timestamp")["value"] for source in sources}
    return long_table({name: values.resample("5min").mean() for name, values in metrics.items()})


def nn5_daily(source: Path) -> pd.DataFrame:
    """Build daily withdrawals from cash machines, with their gaps."""
    machines = read_rda(source)
    return long_table({name: dated(cash, "1996-03-18", "D") for name, cash in machines.items()})


def nn5_weekly(past: Path, future: Path) -> pd.DataFrame:
    """Build weekly withdrawals from cash machines."""
    machines = [cash for _, cash in _rejoin(past, future)]
    return long_table(numbered(machines, "1996-03-18", "7D"))


def saugeen_daily(source: Path) -> pd.DataFrame:
    """Build the daily flow of the Saugeen River."""
    return long_table({"saugeen": read_dated(source, "ds")["y"]})


def saugeen_monthly(source: Path) -> pd.DataFrame:
    """Build the monthly mean flow of the Saugeen River."""
    return long_table({"saugeen": read_dated(source, "ds")["y"].resample("MS").mean()})


def saugeen_weekly(source: Path) -> pd.DataFrame:
    """Build the weekly mean flow of the Saugeen River, less the incomplete last week."""
    return long_table({"saugeen": read_dated(source, "ds")["y"].resample("7D").mean().iloc[:-1]})


def sunspot_monthly(source: Path) -> pd.DataFrame:
    """Build the monthly mean sunspot number from 1850."""
    daily = read_dated(source, "ds").loc["1850":, "y"]
    return long_table({"sunspots": daily.resample("MS").mean().round(2)})


def wiki_web_traffic(source: Path) -> pd.DataFrame:
    """Build the daily views of every fourth of 1,000 Wikipedia pages."""
    pages = list(read_tsf(source).items())[::4]
    return long_table({name: dated(views, "2015-07-01", "D") for name, views in pages})


def _rejoin(past: Path, future: Path) -> list[tuple[str, np.ndarray]]:
    """Return the name and all the values of each series of a competition.

    Both files have a line for each series: `1,2,3` in `past`, and `name;4;5` in `future`.
    """
    series = []
    for training, test in zip(past.read_text().split(), future.read_text().split(), strict=True):
        name, *test_values = test.split(";")
        series.append((name, np.array(training.split(",") + test_values, float)))
    return series
