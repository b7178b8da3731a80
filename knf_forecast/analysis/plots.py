"""The figures that a `Spectrum` draws."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DateFormatter
from matplotlib.figure import Figure

from knf_forecast.analysis.subject import as_pandas

if TYPE_CHECKING:
    from knf_forecast.analysis.spectrum import Spectrum

# The Okabe-Ito palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def plot_components(table: pd.DataFrame, periods: list[float], horizon: int) -> Figure:
    """Draw each column in a panel: a season over its last cycle, and any other over all rows.

    `periods` has NaN for a column that is no season. The last `horizon` rows are the forecast.
    """
    count = table.shape[1]
    figure, panels = plt.subplots(count, figsize=(9, 0.5 + 1.6 * count), layout="constrained")
    for axes, period, (name, column) in zip(panels, periods, table.items(), strict=True):
        if np.isnan(period):
            _draw_series(
                axes, column.iloc[:-horizon], column.iloc[-horizon:], str(name), _COLOURS[0]
            )
            continue
        _draw_series(axes, column.iloc[-round(period) :], column.iloc[:0], str(name), _COLOURS[0])
        if name == "week":
            axes.xaxis.set_major_formatter(DateFormatter("%A"))
    return figure


def plot_modes(spectrum: "Spectrum", n_modes: int) -> Figure:
    """Draw the eigenvalues on the left, and on the right the data above its leading modes."""
    frame, lookback, forecast = spectrum.to_frame(), spectrum.lookback, spectrum.forecast
    count = min(n_modes, len(frame))
    figure = plt.figure(figsize=(11, max(4.5, 2.2 + 1.2 * count)), layout="constrained")
    grid = figure.add_gridspec(count + 1, 2, width_ratios=(2, 3), height_ratios=[2] + [1] * count)
    _draw_eigenvalues(figure.add_subplot(grid[:, 0]), frame, count)

    def draw(place: int, past: Any, future: Any, title: str, colour: str) -> None:
        # A long lookback is cut, since it would leave the forecast no room.
        past = as_pandas(past).iloc[-max(200, 8 * len(future)) :]
        _draw_series(figure.add_subplot(grid[place, 1]), past, as_pandas(future), title, colour)

    title = f"Data and forecast (remainder {spectrum.remainder_share:.0%} of the forecast)"
    draw(0, lookback.total, forecast.total, title, "black")
    for at, row in enumerate(frame.head(count).to_dict("records")):
        colour = _COLOURS[at % len(_COLOURS)]
        draw(at + 1, lookback.modes[at], forecast.modes[at], _title(row), colour)
    return figure


def _title(row: dict[Any, Any]) -> str:
    """Return the title of a mode's panel, from its row of the table."""
    title = f"{row['source']}: {row['name']}" if row["name"] else row["source"]
    if np.isfinite(row["period"]):
        title += f", period {row['period']:.1f}"
    if abs(row["growth_rate"]) > 0:
        title += f", growth {row['growth_rate']:+.3f} a step"
    return f"{title}, share {row['share']:.0%}"


def _draw_eigenvalues(axes: Axes, frame: pd.DataFrame, count: int) -> None:
    """Draw the eigenvalues and the unit circle, with the first `count` in their panels' colours."""
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(turn), np.sin(turn), color="0.6", linewidth=1)
    roots = frame["eigenvalue"].to_numpy()
    sizes = 8 + 250 * np.sqrt(frame["share"].to_numpy())
    colours = [_COLOURS[i % len(_COLOURS)] if i < count else "0.7" for i in range(len(frame))]
    # Each is drawn with its conjugate, and in reverse order so that the largest lie on top.
    for sign in (1, -1):
        axes.scatter(roots.real[::-1], sign * roots.imag[::-1], sizes[::-1], colours[::-1], lw=0)
    axes.locator_params(nbins=5)
    axes.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    axes.set_title("Eigenvalues, sized by share", loc="left", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_series(axes: Axes, past: pd.Series, future: pd.Series, title: str, colour: str) -> None:
    """Draw a lookback solid, and any forecast dashed on a grey ground."""
    for series, style in ((past, "-"), (future, "--")):
        index = series.index
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        marker = "." if len(index) < 2 else ""
        axes.plot(times, series.to_numpy(), style, color=colour, lw=1.2, marker=marker)
    if len(future):
        axes.axvspan(times[0], times[-1], color="0.93")
    axes.set_title(title, loc="left", fontsize=10, color=colour, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(False)
    if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
