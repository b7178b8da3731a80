"""Recipes for the sets with known or past covariates.

Each takes the paths of its source files and returns a long table `id,time,y,...`.
"""

from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd

from knf_forecast.benchmark.datasets.recipes.tools import (
    dated,
    first_of_month,
    long_table,
    read_csv,
    read_dated,
    read_rda,
    select,
    without_repeats,
)

# The orange juice data numbers its weeks and has no dates, so this start is assumed.
_JUICE_WEEK_ONE = pd.Timestamp("1989-09-14")


def beijing_smog(source: Path) -> pd.DataFrame:
    """Build hourly PM2.5 in Beijing from 2012, with the weather at the airport."""
    table = read_csv(source)
    table = table.set_index(pd.to_datetime(table[["year", "month", "day", "hour"]])).loc["2012":]
    weather = select(table, dew_point="DEWP", temperature="TEMP", pressure="PRES", wind_run="Iws")
    weather["pressure"] = weather["pressure"].round(1)
    weather["temperature"] = weather["temperature"].round(2)
    weather["wind_nw"] = table["cbwd"] == "NW"
    weather["wind_se"] = table["cbwd"] == "SE"
    weather["rain_hours"] = table["Ir"]
    return long_table({"pm25": table["pm2.5"]}, weather)


def bike_daily(source: Path) -> pd.DataFrame:
    """Build daily bicycle hires in Washington, with the calendar and the weather."""
    table = read_dated(source, "dteday")
    covariates = table[["holiday", "workingday", "weathersit", "temp", "hum", "windspeed"]]
    return long_table(table[["casual", "registered"]], covariates)


def electricity_prices(source: Path) -> pd.DataFrame:
    """Build one market's hourly electricity price, with two day-ahead forecasts of its drivers."""
    table = read_dated(source, "date", "%Y/%m/%d %H:%M")
    prices = table.pop("OT")
    table.columns = table.columns.str.strip().str.lower().str.replace(" ", "_")
    return long_table({source.stem: prices}, table)


def favorita_transactions(transactions: Path, holidays: Path, stores: Path) -> pd.DataFrame:
    """Build the daily transactions of grocery stores, with the holidays that apply to each."""
    visits = read_dated(transactions, "date", "%m/%d/%Y")
    events = read_dated(holidays, "date", "%m/%d/%Y")
    events = events[~events["transferred"] & (events["type"] != "Work Day")]
    places = read_csv(stores, index_col="store_nbr")
    series = {}
    for store, rows in visits.groupby("store_nbr"):
        table = select(rows, y="transactions").asfreq("D")
        applies = events["locale_name"].isin(["Ecuador", *places.loc[store, ["city", "state"]]])
        table["holiday"] = table.index.isin(events.index[applies])
        # One store opened too late to have a year of training data.
        if len(table) > 365:
            series[f"store_{store}"] = table
    return long_table(series)


def french_rivers(*sources: Path) -> pd.DataFrame:
    """Build the daily flow of six French rivers, with each catchment's rain and temperature."""
    names = ("bruche", "meuse", "loing", "aube", "odet", "arroux")
    series = {}
    for name, source in zip(names, sources, strict=True):
        table = read_rda(source)["TS"]
        table = table.set_index(pd.to_datetime(table["Date"], unit="s"))
        series[name] = select(table, y="Qmmd", rain="Ptot", temperature="Temp")
    return long_table(series)


def gas_furnace(source: Path) -> pd.DataFrame:
    """Build the carbon dioxide from a furnace, with the gas rate that leads it by a few steps."""
    return long_table({"co2": select(read_csv(source), y="CO2%", gas_rate="GasRate(ft3/min)")})


def gefcom2012_load(load: Path, temperature: Path) -> pd.DataFrame:
    """Build three years of hourly load in 11 zones, with the stations' mean temperature."""
    zones = read_rda(load)
    series = {
        f"zone_{zone}": dated(zones[str(zone)], "2004", "h").loc["2005-06-30 06:00":]
        for zone in range(1, 12)
    }
    mean_temperature = np.mean(list(read_rda(temperature).values()), axis=0).round(1)
    return long_table(series, dated(mean_temperature, "2004", "h").to_frame("temperature"))


def hierarchical_sales_daily(source: Path) -> pd.DataFrame:
    """Build daily pasta sales with a promotion flag. Days when the shop was closed are gaps."""
    return long_table(_pasta_sales(source))


def hierarchical_sales_weekly(source: Path) -> pd.DataFrame:
    """Build pasta sales in complete weeks, with the share of open days that had a promotion."""
    series = {}
    for name, days in _pasta_sales(source).items():
        weeks = days.dropna().resample("W-WED").agg({"y": "sum", "promo": "mean"})
        series[name] = weeks.iloc[:-1].round(3)
    return long_table(series)


def i94_traffic(source: Path) -> pd.DataFrame:
    """Build hourly traffic on a motorway, with the weather and holidays.

    The source repeats an hour for each kind of weather in it, and marks a holiday at midnight only.
    """
    reports = read_dated(source, "date_time").loc["2016-07":"2018-01-19"]
    weather = select(reports, temperature="temp", clouds="clouds_all")
    weather["rain"] = reports["weather_main"].isin(["Rain", "Drizzle", "Thunderstorm"])
    weather["snow"] = reports["weather_main"] == "Snow"
    summaries = {"temperature": "mean", "clouds": "mean", "rain": "max", "snow": "max"}
    covariates = weather.astype(float).resample("h").agg(summaries).ffill()
    covariates = covariates.round({"temperature": 2, "clouds": 1})
    holidays = reports.index[reports["holiday"].fillna("None") != "None"].normalize()
    covariates["holiday"] = covariates.index.normalize().isin(holidays)
    traffic = without_repeats(reports)["traffic_volume"].asfreq("h")
    return long_table({"westbound": traffic}, covariates)


def m5_small(source: Path) -> pd.DataFrame:
    """Build the daily sales of eight items of the M5 competition, with prices and events."""
    items = read_dated(source, "ds").groupby("unique_id")
    return long_table({name: rows.drop(columns="unique_id") for name, rows in items})


def new_england_load(source: Path) -> pd.DataFrame:
    """Build New England's hourly load from 2011 to the summer of 2014, with the temperature."""
    table = read_dated(source, "date", "%Y/%m/%d")
    # The source numbers the hours of a day from 1 to 24.
    table.index += pd.to_timedelta(table["hour"].to_numpy() - 1, unit="h")
    table = table.loc["2011":"2014-09-14"]
    return long_table({"iso_ne": select(table, y="demand", temperature="temperature")})


def orange_juice(source: Path) -> pd.DataFrame:
    """Build weekly ounces sold of each brand, in the stores that have all 121 weeks."""
    table = read_rda(source)["yx"]
    table = table.set_index(_JUICE_WEEK_ONE + pd.to_timedelta(7 * (table["week"] - 1), unit="D"))
    table["ounces"] = np.exp(table["logmove"]).round()
    series = {}
    for (store, brand), rows in table.groupby(["store", "brand"]):
        if len(rows) == 121:
            sales = select(rows, y="ounces", price=f"price{brand}", deal="deal", feature="feat")
            series[f"{store}_{brand}"] = sales.round({"price": 6, "feature": 4})
    return long_table(series)


def restaurant(visits: Path, calendar: Path) -> pd.DataFrame:
    """Build the daily visitors of restaurants, with holidays. A day without a record is a gap."""
    restaurants = read_dated(visits, "visit_date").groupby("air_store_id")["visitors"]
    series = {name: visitors.asfreq("D") for name, visitors in restaurants}
    long_enough = {name: visitors for name, visitors in series.items() if len(visitors) > 60}
    holidays = select(read_dated(calendar, "calendar_date"), holiday="holiday_flg")
    return long_table(long_enough, holidays)


def rossmann_one_store(source: Path) -> pd.DataFrame:
    """Build one drugstore's daily sales, with promotions and holidays."""
    table = read_dated(source, "Date")
    table["StateHoliday"] = table["StateHoliday"] != "0"
    return long_table({"store": table["Sales"]}, table[["Promo", "SchoolHoliday", "StateHoliday"]])


def texas_housing(source: Path) -> pd.DataFrame:
    """Build monthly home sales in the cities that have at most six incomplete months."""
    series = {}
    for city, rows in first_of_month(read_csv(source), "year", "month").groupby("city"):
        if rows[["sales", "listings", "inventory"]].isna().any(axis="columns").sum() <= 6:
            supply = rows[["listings", "inventory"]].ffill().bfill()
            series[city] = select(rows, y="sales").join(supply)
    return long_table(series)


def uci_air_quality(source: Path) -> pd.DataFrame:
    """Build four hourly pollutants in an Italian city, with the weather. -200 marks a gap."""
    table = read_csv(source, na_values=[-200]).dropna(subset="Date")
    times = pd.to_datetime(table["Date"] + " " + table["Time"], format="%d-%m-%Y %H:%M:%S")
    table = table.set_index(times)
    pollutants = table[["C6H6(GT)", "CO(GT)", "NO2(GT)", "NOx(GT)"]]
    return long_table(pollutants, table[["T", "RH", "AH"]])


def vic_elec(source: Path) -> pd.DataFrame:
    """Build Victoria's half-hourly electricity demand, in standard time (UTC+10)."""
    table = read_dated(source, "Time").tz_localize(None).shift(10, freq="h")
    table = select(table, y="Demand", temperature="Temperature", holiday="Holiday")
    return long_table({"victoria": table.round({"y": 2})})


def walmart(source: Path) -> pd.DataFrame:
    """Build the weekly sales of Walmart's departments, with a holiday flag."""
    return long_table(_walmart_departments(source))[["id", "time", "y", "IsHoliday"]]


def walmart_covariates(source: Path) -> pd.DataFrame:
    """Build the weekly sales of every 15th department, with all of its store's covariates."""
    departments = list(_walmart_departments(source).items())
    return long_table(dict(departments[::15]))


def _pasta_sales(source: Path) -> dict[str, pd.DataFrame]:
    """Return each pasta item's sales `y` and promotion flag `promo`, with a row for every day."""
    table = read_rda(source)
    table = table.set_index(pd.to_datetime(table["DATE"], unit="D")).asfreq("D")
    items = [name.removeprefix("QTY_") for name in table.filter(like="QTY_")]
    return {
        item: select(table, y=f"QTY_{item}", promo=f"PROMO_{item}").fillna({"promo": 0})
        for item in items
    }


def _walmart_departments(source: Path) -> dict[str, pd.DataFrame]:
    """Return, in order of name, the sales and covariates of departments with 79 records or more."""
    with ZipFile(source) as archive:
        sales, features = (
            read_csv(archive.open(name), compression="zip", index_col="Date", parse_dates=True)
            for name in ("train.csv.zip", "features.csv.zip")
        )
    covariates = ["IsHoliday", "Temperature", "Fuel_Price", "CPI", "Unemployment"]
    covariates += [f"MarkDown{number}" for number in range(1, 6)]
    stores = {store: rows[covariates] for store, rows in features.groupby("Store")}
    departments = {}
    for (store, department), rows in sales.groupby(["Store", "Dept"]):
        if len(rows) >= 79:
            weekly = select(rows, y="Weekly_Sales").asfreq("W-FRI")
            departments[f"{store}_{department}"] = weekly.join(stores[store])
    return dict(sorted(departments.items()))
