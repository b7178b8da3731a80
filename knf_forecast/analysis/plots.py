"""The figure that `Spectrum.plot` draws."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from knf_forecast.core.config import check_count

if TYPE_CHECKING:
    from knf_forecast.analysis.spectrum import Parts

# The Okabe-Ito palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# A seasonal series leaves no corner free, so the data's panel grows by this share for the legend.
_LEGEND_ROOM = 0.2
# The title of a part's panel, by its source. Other parts are titled by their period and growth.
_TITLES = {
    "trend": "trend",
    "global": "season, period {period:.0f}",
    "calendar": "calendar: {name}, period {period:.1f}",
    "covariate": "covariate: {name}",
    "column": "driving column: {name}",
}


def plot_modes(
    frame: pd.DataFrame, lookback: "Parts", forecast: "Parts", remainder: float, n_modes: int
) -> Figure:
    """Draw the eigenvalues on the left, and on the right the data above its leading modes.

    `frame` has a row for each mode, largest first, and `remainder` is the share of the forecast
    that the modes leave unexplained.
    """
    count = min(check_count("n_modes", n_modes, 1), len(frame))
    figure = plt.figure(figsize=(11, max(4.5, 2.2 + 1.0 * count)), layout="constrained")
    grid = figure.add_gridspec(count + 1, 2, width_ratios=(2, 3), height_ratios=[2] + [1] * count)
    _draw_eigenvalues(figure.add_subplot(grid[:, 0]), frame, count)

    top = figure.add_subplot(grid[0, 1])
    _draw_series(top, lookback.total, forecast.total, "black")
    low, high = top.get_ylim()
    top.set_ylim(low, high + _LEGEND_ROOM * (high - low))
    top.legend(["lookback", "forecast"], loc="upper right", frameon=False, ncols=2, borderaxespad=0)
    title = f"Data and leading parts (remainder {remainder:.0%} of the forecast)"
    top.set_title(title, loc="left", fontsize=11)
    axes = top
    for index, mode in enumerate(frame.head(count).to_dict("records")):
        axes.tick_params(labelbottom=False)
        axes = figure.add_subplot(grid[index + 1, 1], sharex=top)
        colour = _COLOURS[index % len(_COLOURS)]
        _draw_series(axes, lookback.modes[index], forecast.modes[index], colour)
        name = _title(mode)
        axes.set_title(
            f"{name}, share {mode['share']:.0%}",
            loc="left",
            fontsize=10,
            color=colour,
            parse_math=False,
        )
    if isinstance(axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    return figure


def _title(mode: dict[Any, Any]) -> str:
    """Return the title of a mode's panel, from its row of the table."""
    if mode["source"] in _TITLES:
        return _TITLES[mode["source"]].format(**mode)
    if mode["source"] == "history" and np.isnan(mode["period"]):
        return "the rest of the fitted operator"
    if mode["name"] == "others":
        return "other local modes"
    name = f"period {mode['period']:.1f}" if np.isfinite(mode["period"]) else "no oscillation"
    return f"{name}, growth {mode['growth_rate']:+.3f} a step"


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
    axes.set_title("Eigenvalues, sized by share", loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_series(axes: Axes, past: Any, future: Any, colour: str) -> None:
    """Draw a lookback solid and its forecast dashed; each is a pandas or a darts series.

    A long lookback is cut, since it would leave the forecast no room.
    """
    for series, style in ((past, "-"), (future, "--")):
        series = series if isinstance(series, pd.Series) else series.to_series()
        series = series.iloc[-max(200, 8 * len(future)) :]
        index = series.index
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        marker = "." if len(index) < 2 else ""
        axes.plot(times, series.to_numpy(), style, color=colour, lw=1.5, marker=marker)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(False)
