"""Draw the forecasts of a backtest over what happened."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from knf_forecast.evaluation.folds import POINT, Folds
from knf_forecast.evaluation.series import NamedSeries

_MOST_PANELS = 4


def plot_forecasts(
    series: Sequence[NamedSeries], forecasts: Mapping[str, np.ndarray], folds: Folds
) -> None:
    """Draw a new figure with a panel for each of the first few targets. The best model is first."""
    targets = [
        (index, channel) for index, one in enumerate(series) for channel in range(one.target.width)
    ]
    count = min(len(targets), _MOST_PANELS)
    figure, axes = plt.subplots(
        count, figsize=(10, 1 + 2.4 * count), squeeze=False, layout="constrained"
    )
    for axis, (index, channel) in zip(axes[:, 0], targets, strict=False):
        one = series[index]
        actual = pd.Series(one.target.values()[:, channel], one.times)
        points = {model: values[index, :, channel, POINT] for model, values in forecasts.items()}
        _draw_panel(axis, actual.iloc[-2 * folds.held_steps :], points, folds)
        axis.set_ylabel(one.target.components[channel], parse_math=False)
        if len(series) > 1:
            axis.set_title(f"series {one.name}", loc="left", fontsize="medium", parse_math=False)
    legend = figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    plt.setp(legend.get_texts(), parse_math=False)
    is_partial = len(targets) > count
    figure.suptitle(f"Backtest, the first {count} of {len(targets)}" if is_partial else "Backtest")


def _draw_panel(
    axis: Axes, actual: pd.Series, points: Mapping[str, np.ndarray], folds: Folds
) -> None:
    """Draw the actual values, and a line for each model in each fold."""
    axis.plot(actual.index, actual, color="black", linewidth=1.8, label="actual")
    held_times = actual.index[-folds.held_steps :]
    for start in range(0, folds.held_steps, folds.horizon):
        fold = slice(start, start + folds.horizon)
        axis.axvline(held_times[start], color="0.8", linewidth=0.8, zorder=0)
        for rank, (model, values) in enumerate(points.items()):
            axis.plot(
                held_times[fold],
                values[fold],
                color=f"C{rank}",
                linewidth=1.1,
                marker="." if folds.horizon == 1 else None,
                label=model if start == 0 else None,
                # A better model is drawn over a worse one.
                zorder=3 - rank / 100,
            )
    if isinstance(actual.index, pd.DatetimeIndex):
        axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))
