"""Pictures of a spectrum, and of a backtest."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from knf_forecast.analysis.parts import Parts
from knf_forecast.core.config import check_count

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_PANELS = 4
_TITLES = {
    "trend": "trend",
    "calendar": "calendar: {name}, period {period:.1f}",
    "covariate": "covariate: {name}",
    "history": "operator fitted to the history",
    "correction": "learned correction",
}


def plot_modes(
    frame: pd.DataFrame, lookback: Parts, forecast: Parts, remainder: float, n_modes: int
) -> Figure:
    """The eigenvalues on the left; the data and one panel a mode on the right."""
    count = min(check_count("n_modes", n_modes, 1), len(frame))
    figure = plt.figure(figsize=(11, max(4.5, 2.2 + 1.0 * count)), layout="constrained")
    grid = figure.add_gridspec(count + 1, 2, width_ratios=(2, 3), height_ratios=[2] + [1] * count)
    _draw_eigenvalues(figure.add_subplot(grid[:, 0]), frame, count)

    top = figure.add_subplot(grid[0, 1])
    _draw_parts(top, lookback.total, forecast.total, "black")
    top.legend(["lookback", "forecast"], loc="best", frameon=False, ncols=2)
    title = f"Data and leading parts (remainder {remainder:.0%} of the forecast)"
    top.set_title(title, loc="left", fontsize=11)
    axes = top
    for index, mode in enumerate(frame.head(count).to_dict("records")):
        axes.tick_params(labelbottom=False)
        axes = figure.add_subplot(grid[index + 1, 1], sharex=top)
        colour = _COLOURS[index % len(_COLOURS)]
        _draw_parts(axes, lookback.modes[index], forecast.modes[index], colour)
        name = _title(mode)
        axes.set_title(f"{name}, share {mode['share']:.0%}", loc="left", fontsize=10, color=colour)
    if isinstance(axes.xaxis.get_major_locator(), AutoDateLocator):
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    return figure


def _title(mode: dict[Any, Any]) -> str:
    if mode["source"] in _TITLES:
        return _TITLES[mode["source"]].format(**mode)
    name = f"period {mode['period']:.1f}" if np.isfinite(mode["period"]) else "no oscillation"
    return f"{name}, growth {mode['growth_rate']:+.3f} a step"


def _draw_eigenvalues(axes: Axes, frame: pd.DataFrame, count: int) -> None:
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(turn), np.sin(turn), color="0.6", linewidth=1)
    roots, sizes = frame["eigenvalue"].to_numpy(), 8 + 250 * np.sqrt(frame["share"].to_numpy())
    colours = [_COLOURS[i % len(_COLOURS)] if i < count else "0.7" for i in range(len(frame))]
    for sign in (1, -1):
        axes.scatter(roots.real[::-1], sign * roots.imag[::-1], sizes[::-1], colours[::-1], lw=0)
    axes.locator_params(nbins=5)
    axes.set(aspect="equal", xlabel="real part", ylabel="imaginary part")
    axes.set_title("Eigenvalues, sized by share", loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_parts(axes: Axes, past: Any, future: Any, colour: str) -> None:
    for series, style in ((past, "-"), (future, "--")):
        series = series if isinstance(series, pd.Series) else series.to_series()
        index = series.index
        times = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        axes.plot(
            times, series.to_numpy(), style, color=colour, lw=1.5, marker="." * (len(index) < 2)
        )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(False)


def plot_forecasts(
    truths: Sequence[tuple[Any, pd.DataFrame]],
    forecasts: Mapping[str, list[np.ndarray]],
    steps: int,
) -> None:
    """Each model's folds of `steps` over the end of the first few named series, in a new figure."""
    shown = [(i, j) for i, (_, truth) in enumerate(truths) for j in range(truth.shape[1])]
    count = min(len(shown), _MOST_PANELS)
    figure, axes = plt.subplots(
        count, figsize=(10, 1 + 2.4 * count), squeeze=False, layout="constrained"
    )
    for axis, (i, j) in zip(axes[:, 0], shown, strict=False):
        name, truth = truths[i]
        held = max((len(each[i]) for each in forecasts.values()), default=steps)
        truth = truth.iloc[-2 * held :, j]
        axis.plot(truth.index, truth, color="black", linewidth=1.8, label="actual")
        for rank, (model, each) in enumerate(forecasts.items()):
            for start in range(0, held, steps):
                times, values = truth.index[start - held :][:steps], each[i][start:, j][:steps]
                style = {
                    "color": f"C{rank}",
                    "marker": "." if steps == 1 else None,
                    "zorder": 3 - rank / 99,
                }
                axis.plot(times, values, linewidth=1.1, label=None if start else model, **style)
        for start in range(0, held, steps):
            axis.axvline(truth.index[start - held], color="0.8", linewidth=0.8, zorder=0)
        if isinstance(truth.index, pd.DatetimeIndex):
            axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
        axis.set_ylabel(truth.name)
        axis.set_title(f"series {name}" if truths[1:] else "", loc="left", fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.suptitle("Backtest" + f", the first {count} of {len(shown)}" * (len(shown) > count))
