"""Result files, and the Markdown tables that are made from them."""

import json
import os
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from knf_forecast.persistence.files import write_together

# The packages whose versions a result file records, if they are installed.
_PACKAGES = (
    "knf_forecast", "torch", "darts", "sktime", "pytorch-lightning", "numpy", "pandas", "lightgbm",
    "chronos-forecasting", "timesfm", "statsforecast", "mlforecast", "dask",
)  # fmt: skip
# Columns that have a fixed number of decimals, and show no spread over seeds.
_DECIMALS = {
    "wQL": 4,
    "80% cover": 2,
    "rival's 80% cover": 2,
    "seconds": 1,
    "processor seconds": 1,
    "sets": 0,
    "sets lost": 0,
    **{f"{model} (s)": 1 for model in ("KNF", "LightGBM", "Extended DMD")},
}


class Results:
    """One benchmark's JSON file. Every finished run is written at once.

    Under "rows", the file maps each row's label and seed to the scores of that run. The first of
    a run's scores is its main error.
    """

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.json"
        self._header: dict[str, Any] = {}

    def read(self) -> dict[str, Any]:
        """Return the file's content, which has no rows before the first run."""
        if not self.path.exists():
            return {"rows": {}}
        try:
            content = json.loads(self.path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{self.path} is not JSON: {error}") from error
        if not isinstance(content, dict) or "rows" not in content:
            raise ValueError(f'{self.path} is not a result file: it has no key "rows".')
        return content

    def start(self, settings: dict[str, Any], **layout: Any) -> None:
        """Refuse a file made with other settings. They are recorded with the next run.

        `layout` shapes the table: the `order` of its rows, the `columns` to show, `quoted` sMAPE
        scores by row, and a `note` to put under it.
        """
        content = self.read()
        if content.get("settings", settings) != settings:
            raise ValueError(
                f"{self.path} was made with {content['settings']}, not {settings}. "
                "Choose another --out, or delete it."
            )
        versions = content.get("versions", {}) | {"python": platform.python_version()}
        for name in _PACKAGES:
            with suppress(PackageNotFoundError):
                versions[name] = version(name)
        hardware = {"cpu": _processor_name(), "cores": os.cpu_count()}
        self._header = {"settings": settings, "versions": versions, "hardware": hardware, **layout}

    def scores(self, row: str, seed: int) -> dict[str, float]:
        """Return the scores of one run, or none if it has not been made."""
        run = self.read()["rows"].get(row, {}).get(str(seed), {})
        return {name: value for name, value in run.items() if name != "threads"}

    def add(self, row: str, seed: int, scores: Mapping[str, float]) -> None:
        """Record a run's scores, to six significant digits, in place of any earlier ones."""
        content = self.read()
        run = {name: float(f"{value:.6g}") for name, value in scores.items()}
        run["threads"] = torch.get_num_threads()
        content["rows"].setdefault(row, {})[str(seed)] = run
        self._write(content)

    def trial(self, row: str, settings: str, measure: Callable[[], float]) -> float:
        """Return a row's validation error with some settings, measuring it only once.

        It is infinite for a trial that failed, which the file records as null.
        """
        if settings not in self.read().get("validation", {}).get(row, {}):
            error = measure()
            content = self.read()
            trials = content.setdefault("validation", {}).setdefault(row, {})
            trials[settings] = round(error, 6) if np.isfinite(error) else None
            self._write(content)
        recorded = self.read()["validation"][row][settings]
        return np.inf if recorded is None else recorded

    def errors(self) -> dict[str, float]:
        """Return each row's main error, averaged over its seeds."""
        return {
            row: float(np.mean([main_error(run) for run in runs.values()]))
            for row, runs in self.read()["rows"].items()
        }

    def runs(self) -> dict[str, list[dict[str, float]]]:
        """Return the scores of each row's runs, in the table's order, with the quoted ones."""
        content = self.read()
        order = content.get("order", [])
        labels = [label for label in order if label in content["rows"]] or content["rows"]
        rows = {label: list(content["rows"][label].values()) for label in labels}
        for label, score in content.get("quoted", {}).items():
            if label in rows:
                rows[label][0]["sMAPE (quoted)"] = score
            elif label not in order:
                rows[f"{label} (quoted)"] = [{"sMAPE": score}]
        return rows

    def table(self) -> str:
        """Return Markdown with each score's mean and, over several seeds, standard deviation."""
        content, rows = self.read(), self.runs()
        recorded = dict.fromkeys(name for runs in rows.values() for name in runs[0])
        columns = [name for name in content.get("columns", recorded) if name in recorded]
        columns = [name for name in columns if name != "threads"]
        columns.sort(key=lambda name: name == "seconds")
        cells = {label: [_cell(runs, name) for name in columns] for label, runs in rows.items()}
        return markdown(columns, cells) + (f"\n{content['note']}\n" if content.get("note") else "")

    def _write(self, content: dict[str, Any]) -> None:
        """Replace the file in one step, so that an interruption loses no earlier run."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        text = json.dumps(content | self._header, indent=1) + "\n"
        write_together({self.path: text.encode()})


def side_by_side(files: Sequence[Results]) -> str:
    """Return Markdown with each model's main error, in a column for each benchmark."""
    columns = {results.path.stem: results.runs() for results in files}
    cells = {
        label: [
            _cell(rows[label], next(iter(rows[label][0]))) if label in rows else ""
            for rows in columns.values()
        ]
        for rows in columns.values()
        for label in rows
    }
    quoted_last = sorted(cells, key=lambda label: label.endswith("(quoted)"))
    return markdown(list(columns), {label: cells[label] for label in quoted_last})


def markdown(columns: Sequence[str], cells: Mapping[str, Sequence[str]]) -> str:
    """Return a table with a row for each label of `cells`."""
    lines = [["", *columns], ["---"] + ["--:"] * len(columns)]
    lines += [[label, *row] for label, row in cells.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main_error(scores: Mapping[str, float]) -> float:
    """Return the error by which models are ranked, which is the first of a run's scores."""
    return next(iter(scores.values()))


def _cell(runs: list[dict[str, float]], column: str) -> str:
    """Format one score of a row's runs, or leave the cell empty if they lack it."""
    values = [run[column] for run in runs if column in run]
    if not values:
        return ""
    mean = np.mean(values)
    decimals = _DECIMALS.get(column, 3 if abs(mean) < 100 else 0)
    if len(values) == 1 or column in _DECIMALS:
        return f"{mean:,.{decimals}f}"
    return f"{mean:,.{decimals}f} ± {np.std(values, ddof=1):,.{decimals}f}"


def _processor_name() -> str:
    """Return the processor's model, which on Linux only /proc/cpuinfo gives."""
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor()
