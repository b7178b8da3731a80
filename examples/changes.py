"""Find what changed in the Nile's flow and in a made-up shop's sales, and draw it over them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from statsmodels.datasets import nile

from knf_forecast import KNFForecaster

COLOURS = {
    "spike": "#E69F00",
    "level": "#D55E00",
    "pattern": "#0072B2",
    "variance": "#009E73",
    "effect": "#CC79A7",
}


def shop() -> tuple[pd.Series, pd.DataFrame]:
    """Daily sales with one change of each kind, and the days on which there is an offer."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", "2025-06-30")
    offer = rng.random(len(days)) < 0.15
    weekend = np.where(days < "2024-09-01", 20, -15) * (days.weekday >= 5)
    level = np.where(days < "2024-06-01", 100, 130)
    lift = np.where(days < "2024-12-01", 30, 0) * offer
    noise = np.where(days < "2025-04-01", 3, 10) * rng.normal(size=len(days))
    outage = -70 * (days == "2024-03-20")
    sales = pd.Series(level + weekend + lift + noise + outage, days, name="sales")
    return sales, pd.DataFrame({"offer": offer.astype(float)}, days)


def draw(axes: Axes, series: pd.Series, events: pd.DataFrame) -> None:
    """Draw a line where each event starts, and a band from there to where it was detected."""
    axes.plot(series, color="black", linewidth=0.8)
    for event in events.itertuples():
        colour = COLOURS[event.kind.split(":")[0]]
        axes.axvline(event.start, color=colour)
        axes.axvspan(event.start, event.detected, color=colour, alpha=0.25, linewidth=0)
        label = f"{event.kind} {event.size:.3g}"
        height = 1.02 + 0.1 * (event.Index % 2)  # so that neighbours do not overlap
        axes.text(event.start, height, label, color=colour, transform=axes.get_xaxis_transform())
    axes.set_ylabel(series.name)


table = nile.load_pandas().data
flow = pd.Series(table["volume"].to_numpy(), table["year"].astype(int), name="flow of the Nile")
river_events = KNFForecaster(training="none").fit(flow).changes()
print(river_events)

# The model is fitted on the first ten weeks, and then watches the whole series.
sales, offers = shop()
forecaster = KNFForecaster(random_state=0, verbose=False).fit(sales[:70], offers)
shop_events = forecaster.changes(sales, offers)
print(shop_events)

figure, (top, bottom) = plt.subplots(2, figsize=(10, 5.5), layout="constrained")
draw(top, flow, river_events)
draw(bottom, sales, shop_events)
figure.suptitle("Each change starts at its line, and is detected at the end of its band")
figure.savefig("changes.png", dpi=100)
