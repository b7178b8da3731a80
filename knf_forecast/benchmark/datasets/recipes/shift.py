"""Recipes for the sets that cross a real change of regime.

Each takes the paths of its source files and returns a long table `id,time,y`. The forecast windows
tile the end of a series, so the date at which a recipe cuts it places them around the change.
"""

from pathlib import Path

import pandas as pd

from knf_forecast.benchmark.datasets.recipes.tools import (
    first_of_month,
    long_table,
    read_csv,
    read_dated,
    select,
    without_repeats,
)


def ansett_strike(source: Path) -> pd.DataFrame:
    """Build weekly economy passengers on ten routes, through the pilots' dispute of 1989."""
    table = read_csv(source).query("Class == 'Economy'")
    table["monday"] = pd.to_datetime(table["Week"] + " 1", format="%G W%V %u")
    routes = table.pivot(index="monday", columns="Airports", values="Passengers")
    return long_table(routes.asfreq("W-MON").loc[:"1990-08-06"])


def chicago_transit(source: Path) -> pd.DataFrame:
    """Build daily bus and rail boardings in Chicago, through the lockdown of March 2020."""
    table = without_repeats(read_dated(source, "service_date", "%m/%d/%Y"))
    return long_table(select(table.loc["2012":"2021-02-14"], bus="bus", rail="rail_boardings"))


def covid_shock_daily(pedestrians: Path, flights: Path) -> pd.DataFrame:
    """Build daily pedestrians in Melbourne and flights in the UK, through several lockdowns."""
    series = {
        "melbourne_pedestrians": read_dated(pedestrians, "ds")["y"],
        "uk_flights": read_dated(flights, "Date", "%d/%m/%Y")["Number of flights"],
    }
    return long_table(series)


def hurricane_deaths(source: Path) -> pd.DataFrame:
    """Build daily deaths in Puerto Rico, through Hurricane Maria in September 2017."""
    return long_table(read_dated(source, "date").loc[:"2018-01-21", ["deaths"]])


def nsw_offences(source: Path) -> pd.DataFrame:
    """Build monthly offences in New South Wales, of seven types that a lockdown bears on."""
    table = read_dated(source, "Month", "%Y %b").pivot(columns="Type", values="Count")
    table.columns = table.columns.str.lower().str.replace(" ", "_")
    types = ["theft", "robbery", "assault", "disorderly_conduct", "liquor_offences"]
    types += ["transport_regulatory_offences", "other_offences"]
    return long_table(table.loc[:"2022-06", types])


def otexts_growth(source: Path) -> pd.DataFrame:
    """Build daily page views of the OTexts textbooks, which step up in 2020 and 2021."""
    return long_table(select(read_dated(source, "Date").loc[:"2021-07-04"], views="Pageviews"))


def spain_fuel(source: Path) -> pd.DataFrame:
    """Build Spain's monthly use of five fuels, in tonnes, through the lockdown of March 2020."""
    table = read_dated(source, "Fecha")
    table.columns = ["lpg", "petrol", "kerosene", "diesel", "fuel_oil"]
    return long_table(table.round())


def trail_lockdown(source: Path) -> pd.DataFrame:
    """Build daily bicycles and pedestrians on a trail in Seattle, through spring 2020.

    A day with fewer than 23 counted hours is a gap. The pedestrian counter had faults before
    September 2018.
    """
    table = without_repeats(read_dated(source, "Date", "%m/%d/%Y %I:%M:%S %p"))
    bicycles = (table["Bike North"] + table["Bike South"]).resample("D").sum(min_count=23)
    pedestrians = (table["Ped North"] + table["Ped South"]).resample("D").sum(min_count=23)
    series = {
        "bicycles": bicycles.loc[:"2020-08-16"],
        "pedestrians": pedestrians.loc["2018-09-07":"2020-08-16"],
    }
    return long_table(series)


def us_air_2020(source: Path) -> pd.DataFrame:
    """Build monthly US air passengers and flights, through the collapse of 2020."""
    table = first_of_month(read_csv(source, thousands=","), "Year", "Month")
    return long_table(table.loc[:"2022", ["Dom_Pax", "Int_Pax", "Dom_Flt", "Int_Flt"]])
