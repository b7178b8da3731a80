"""The tables and the figure that sum up all the result files. Any of those may be missing."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from knf_forecast.benchmark.results import Results, markdown
from knf_forecast.benchmark.search import PAPER

# The title of each task in the summary, by the name of its result file.
_TASKS = {
    "m4-weekly": "M4 Weekly", "m4-hourly": "M4 Hourly", "m4-yearly": "M4 Yearly",
    "m4-daily": "M4 Daily, part", "m4-monthly": "M4 Monthly, part",
    "m4-quarterly": "M4 Quarterly, part", "m3-monthly": "M3 monthly",
    **{f"m3-{n}-alone": f"M3 {n}, one at a time" for n in ("monthly", "quarterly", "yearly")},
    "nba": "NBA", "crypto": "Crypto", "etth2": "ETTh2",
    "exchange": "Exchange rates",
}  # fmt: skip
# The suite, the row of its own summary to take, the title, and the rival's name.
_SUITES = [
    ("shift", "over Chronos-2", "Real changes of regime", "Chronos-2"),
    ("wide", "over LightGBM, steady", "Wide suite, steady sets", "LightGBM"),
    ("wide", "over LightGBM, with covariates", "Wide suite, with covariates", "LightGBM"),
    ("wide", "over Chronos-2 (quoted)", "Wide suite, where published", "Chronos-2, quoted"),
    ("dynamics", "over Extended DMD", "Nonlinear dynamics", "extended DMD"),
]
# The ends of the figure's axis. A bar that goes beyond them is cut and labelled with its value.
_AXIS_LIMITS = (0.7, 1.2)
_COLOURS = {"win": "#0072B2", "tie": "0.6", "loss": "#D55E00"}


class Outcome(NamedTuple):
    """KNF's result on one benchmark: a rival, and KNF's error divided by the rival's."""

    rival: str
    ratio: float

    @property
    def verdict(self) -> str:
        """Return "win", "loss" or, if the ratio rounds to 1.00, "tie"."""
        if round(self.ratio, 2) == 1:
            return "tie"
        return "win" if self.ratio < 1 else "loss"


def outcomes(folder: Path) -> dict[str, Outcome]:
    """Return the outcome of each benchmark that has been run, by title.

    On a task, the rival is the best model that was run there and is no variant of KNF.
    """
    by_title = {}
    for name, row, title, rival in _SUITES:
        ratios = Results(folder, f"{name}-summary").errors()
        if row in ratios:
            by_title[title] = Outcome(rival, ratios[row])
    for name, title in _TASKS.items():
        errors = Results(folder, name).errors()
        rivals = [row for row in errors if not row.startswith("KNF")]
        if rivals and "KNF" in errors:
            best = min(rivals, key=errors.__getitem__)
            by_title[title] = Outcome(best, errors["KNF"] / errors[best])
    return by_title


def summary_table(folder: Path) -> str | None:
    """Return Markdown with each benchmark as a win, a tie or a loss; None if none has been run."""
    cells = {
        title: [outcome.rival, f"{outcome.ratio:.2f}", outcome.verdict]
        for title, outcome in outcomes(folder).items()
    }
    return markdown(["Rival", "KNF's error over the rival's", ""], cells) if cells else None


def headline_table(folder: Path) -> str | None:
    """Return Markdown with the paper's M4 tasks and then the suites; None if none has been run."""
    rows = {}
    for name in ("m4-weekly", "m4-hourly", "m4-yearly"):
        results = Results(folder, name)
        errors = results.errors()
        measured = [errors.get(row) for row in ("KNF", f"{PAPER}, five networks")]
        if measured == [None, None]:
            continue
        cells = ["not run" if error is None else f"{error:.2f}" for error in measured]
        # A run on only some of the series quotes nothing, since the scores would not compare.
        quoted = results.read().get("quoted", {}).get("KNF in the paper")
        cells.append("not comparable" if quoted is None else f"{quoted:.2f}")
        rows[f"{_TASKS[name]}, sMAPE"] = cells
    for title, (rival, ratio) in outcomes(folder).items():
        if title not in _TASKS.values() and "quoted" not in rival:
            rows[f"{title}: error over {rival}'s"] = [f"{ratio:.2f}", "", ""]
    return markdown(["Default", '`preset="paper"`', "The paper, quoted"], rows) if rows else None


def draw_summary(folder: Path, path: Path) -> None:
    """Save a figure of the error ratios, as bars that start at one."""
    ranked = sorted(outcomes(folder).items(), key=lambda item: -item[1].ratio)
    labels = [f"{title} ({outcome.rival})" for title, outcome in ranked]
    colours = [_COLOURS[outcome.verdict] for _, outcome in ranked]
    ratios = np.array([outcome.ratio for _, outcome in ranked])
    shown = ratios.clip(*_AXIS_LIMITS)

    figure = Figure(figsize=(8.5, 1 + 0.28 * len(ranked)), layout="constrained")
    axes = figure.subplots()
    axes.barh(labels, shown - 1, left=1, color=colours, height=0.65)
    for bar in np.flatnonzero(shown != ratios).tolist():
        side = "left" if ratios[bar] < 1 else "right"
        axes.text(shown[bar], bar, f" {ratios[bar]:.2f} ", color="white", ha=side, va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xlim=_AXIS_LIMITS, xlabel="KNF's error over the rival's; left of 1 is a win")
    axes.margins(y=0.02)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
