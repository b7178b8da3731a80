"""Result files, and the tables made from them."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from knf_forecast.core.storage import write_together

_PACKAGES = ("knf_forecast", "torch", "darts", "sktime", "pytorch-lightning", "numpy", "pandas")
_DIGITS = {"wQL": 4, "80% cover": 2, "seconds": 1, "sets": 0, "sets lost": 0}
_DIGITS |= {f"{name} (s)": 1 for name in ("KNF", "LightGBM", "Extended DMD")}


class Results:
    """One benchmark's JSON file. Every finished run is written at once, so a rerun resumes."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path = folder / f"{name}.json"

    def read(self) -> dict[str, Any]:
        """The file's content; empty before the first run."""
        return json.loads(self.path.read_text()) if self.path.exists() else {"rows": {}}

    def start(self, settings: dict[str, Any], **about: Any) -> None:
        """Record the settings, refusing to mix with runs made under others."""
        content = self.read()
        if content.get("settings", settings) != settings:
            raise ValueError(
                f"{self.path} was made with {content['settings']}, not {settings}. "
                "Choose another --out, or delete it."
            )
        versions = {name: version(name) for name in _PACKAGES} | {
            "python": platform.python_version()
        }
        hardware = {"cpu": _processor(), "cores": os.cpu_count()}
        self._write(
            content | {"settings": settings, "versions": versions, "hardware": hardware, **about}
        )

    def has(self, row: str, seed: int) -> bool:
        """Whether that run is done."""
        return str(seed) in self.read()["rows"].get(row, {})

    def add(self, row: str, seed: int, scores: dict[str, float]) -> None:
        """Record a run."""
        content = self.read()
        rounded = {name: float(f"{value:.6g}") for name, value in scores.items()}
        content["rows"].setdefault(row, {})[str(seed)] = rounded | {
            "threads": torch.get_num_threads()
        }
        self._write(content)

    def trials(self, row: str) -> dict[str, Any]:
        """A row's validation scores so far, by what was tried."""
        return self.read().get("validation", {}).get(row, {})

    def add_trial(self, row: str, tried: str, score: float | None) -> None:
        """Record a validation score, or None for a trial that failed."""
        content = self.read()
        content.setdefault("validation", {}).setdefault(row, {})[tried] = score and round(score, 6)
        self._write(content)

    def errors(self) -> dict[str, float]:
        """Each row's first score, averaged over its seeds."""
        rows = self.read()["rows"].items()
        return {
            row: float(np.mean([next(iter(one.values())) for one in runs.values()]))
            for row, runs in rows
        }

    def table(self) -> str:
        """Markdown: each score's mean, and its standard deviation where there are several seeds."""
        content = self.read()
        order = [name for name in content.get("order", []) if name in content["rows"]]
        rows = {name: list(content["rows"][name].values()) for name in order or content["rows"]}
        for name, score in content.get("quoted", {}).items():
            if name in rows:
                rows[name][0]["sMAPE (quoted)"] = score
            elif name not in content["order"]:
                rows[f"{name} (quoted)"] = [{"sMAPE": score}]
        names = dict.fromkeys(
            name for runs in rows.values() for name in runs[0] if name != "threads"
        )
        columns = sorted(names, key=lambda name: name == "seconds")
        lines = [["", *columns], ["---"] + ["--:"] * len(columns)]
        lines += [
            [name, *(_cell(runs, column) for column in columns)] for name, runs in rows.items()
        ]
        note = f"\n{content['note']}\n" if content.get("note") else ""
        return "".join(f"| {' | '.join(line)} |\n" for line in lines) + note

    def _write(self, content: dict[str, Any]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_together({self.path: json.dumps(content, indent=1).encode() + b"\n"})


def _cell(runs: list[dict[str, float]], column: str) -> str:
    values = [run[column] for run in runs if column in run]
    if not values:
        return ""
    digits = _DIGITS.get(column, 3 if abs(np.mean(values)) < 100 else 0)
    spread = len(values) > 1 and column not in _DIGITS
    return f"{np.mean(values):,.{digits}f}" + (
        f" ± {np.std(values, ddof=1):,.{digits}f}" if spread else ""
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()
