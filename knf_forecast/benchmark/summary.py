"""The tables and the figure that sum up all the result files."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.search import PAPER

_TASKS = {
    "m4-weekly": "M4 Weekly", "m4-hourly": "M4 Hourly", "m4-yearly": "M4 Yearly",
    "m4-daily": "M4 Daily, part", "m4-monthly": "M4 Monthly, part",
    "m4-quarterly": "M4 Quarterly, part", "m3-monthly": "M3 monthly",
    **{f"m3-{n}-alone": f"M3 {n}, one at a time" for n in ("monthly", "quarterly", "yearly")},
    "nba": "NBA", "crypto": "Crypto", "etth2": "ETTh2",
    "exchange": "Exchange rates",
}  # fmt: skip
_SUITES = [
    ("wide", "over LightGBM", "Wide suite", "LightGBM"),
    ("wide", "over LightGBM, with covariates", "Wide suite, with covariates", "LightGBM"),
    ("wide", "over Chronos-2 (quoted)", "Wide suite, where published", "Chronos-2, quoted"),
    ("dynamics", "over Extended DMD", "Nonlinear dynamics", "extended DMD"),
]
_SHOWN = (0.7, 1.2)


def ratios(folder: Path) -> dict[str, tuple[str, float]]:
    """For each benchmark, a rival and KNF's error over its own: the best that was run beside it."""
    found = {}
    for name, row, title, rival in _SUITES:
        if row in (errors := Results(folder, f"{name}-summary").errors()):
            found[title] = rival, errors[row]
    for name, title in _TASKS.items():
        errors = Results(folder, name).errors()
        rivals = [row for row in errors if not row.startswith(("KNF", "MLP, same"))]
        if rivals and "KNF" in errors:
            best = min(rivals, key=errors.__getitem__)
            found[title] = best, errors["KNF"] / errors[best]
    return found


def summary_table(folder: Path) -> str:
    """Markdown: each benchmark as a win, a tie or a loss."""
    lines = ["| Benchmark | Rival | KNF's error over the rival's | |", "| --- | --- | --: | --- |"]
    for title, (rival, ratio) in ratios(folder).items():
        lines.append(f"| {title} | {rival} | {ratio:.2f} | {_verdict(ratio)} |")
    return "\n".join(lines) + "\n"


def headline_table(folder: Path) -> str:
    """Markdown: the default and the paper preset beside the paper's figures, then the suites."""
    lines = ['| | Default | `preset="paper"` | The paper, quoted |', "| --- | --: | --: | --: |"]
    for name in ("m4-weekly", "m4-hourly", "m4-yearly"):
        results = Results(folder, name)
        errors, quoted = results.errors(), results.read()["quoted"]["KNF in the paper"]
        cells = errors["KNF"], errors[f"{PAPER}, five networks"], quoted
        lines.append(f"| {_TASKS[name]}, sMAPE | " + " | ".join(f"{v:.2f}" for v in cells) + " |")
    for title, (rival, ratio) in ratios(folder).items():
        if title not in _TASKS.values() and "quoted" not in rival:
            lines.append(f"| {title}: error over {rival}'s | {ratio:.2f} | | |")
    return "\n".join(lines) + "\n"


def draw_summary(folder: Path, path: Path) -> None:
    """The ratios as bars that start at one."""
    found = sorted(ratios(folder).items(), key=lambda item: -item[1][1])
    figure = Figure(figsize=(8.5, 1 + 0.28 * len(found)), layout="constrained")
    axes, values = figure.subplots(), np.array([ratio for _, (_, ratio) in found])
    colours = [{"win": "#0072B2", "tie": "0.6", "loss": "#D55E00"}[_verdict(v)] for v in values]
    labels = [f"{title} ({rival})" for title, (rival, _) in found]
    axes.barh(labels, values.clip(*_SHOWN) - 1, left=1, color=colours, height=0.65)
    for place in np.flatnonzero(values < _SHOWN[0]).tolist():
        axes.text(_SHOWN[0], place, f" {values[place]:.2f}", color="white", va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xlim=_SHOWN, xlabel="KNF's error over the rival's; left of 1 is a win")
    axes.margins(y=0.02)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def _verdict(ratio: float) -> str:
    return "tie" if round(ratio, 2) == 1 else "win" if ratio < 1 else "loss"
