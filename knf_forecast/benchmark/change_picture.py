"""Draw the README's picture: forecasts of Chicago's transit across the lockdown of March 2020.

Run `python -m knf_forecast.benchmark.change_picture DIR`, where DIR holds the wide suite's files.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.dates import DateFormatter, MonthLocator
from matplotlib.figure import Figure

from knf_forecast import KNFForecaster
from knf_forecast.benchmark import files

_HORIZON = 14
_ORIGINS = pd.date_range("2020-02-03", periods=8, freq=f"{_HORIZON}D")
_COLOUR = "#0072B2"


def forecasts_from(y: pd.Series, origins: Sequence[pd.Timestamp]) -> list[pd.DataFrame]:
    """Fit once before the first origin, and return the deciles 1, 5 and 9 from each origin."""
    model = KNFForecaster(random_state=0, verbose=False)
    model.fit(y[y.index < origins[0]], fh=range(1, _HORIZON + 1))
    forecasts = []
    for origin in origins:
        model.update(y[y.index < origin])
        forecasts.append(model.predict_quantiles(alpha=[0.1, 0.5, 0.9]))
    return forecasts


def draw(y: pd.Series, forecasts: list[pd.DataFrame]) -> Figure:
    """Return a figure of the data, and of each forecast with its 80% interval."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots()
    shown = y[forecasts[0].index[0] - pd.Timedelta(days=_HORIZON) : forecasts[-1].index[-1]]
    (data,) = axes.plot(shown, color="black", linewidth=0.9)
    for forecast in forecasts:
        low, median, high = forecast.to_numpy().T
        band = axes.fill_between(forecast.index, low, high, color=_COLOUR, alpha=0.25, linewidth=0)
        (line,) = axes.plot(forecast.index, median, color=_COLOUR)
        axes.axvline(forecast.index[0] - pd.Timedelta(hours=12), color="0.8", linewidth=0.8)
    axes.legend([data, line, band], ["data", "forecast from the grey line", "80% interval"])
    axes.set(ylabel=y.name, ylim=(0, None), xmargin=0)
    axes.xaxis.set(major_locator=MonthLocator(), major_formatter=DateFormatter("%b %Y"))
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data files")
    path = files.find(parser.parse_args().data, "chicago_transit.csv", files.SUITE_SOURCE)
    table = pd.read_csv(path, parse_dates=["time"], index_col="time")
    riders = table.loc[table["id"] == "bus", "y"].asfreq("D") / 1000
    y = riders.rename("bus boardings in Chicago, thousands")
    draw(y, forecasts_from(y, list(_ORIGINS))).savefig("lockdown.png", dpi=100)


if __name__ == "__main__":
    main()
