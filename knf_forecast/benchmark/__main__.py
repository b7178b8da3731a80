"""Run a benchmark, resuming from its result file, and print its table."""

import argparse
import sys
from pathlib import Path

import torch

from knf_forecast.benchmark import speed
from knf_forecast.benchmark.experiments import EXPERIMENTS
from knf_forecast.benchmark.pages import rewrite
from knf_forecast.benchmark.runner import Options, run_diagnostics, run_experiment
from knf_forecast.benchmark.search import run_search
from knf_forecast.benchmark.suites import SUITES, run_suite
from knf_forecast.core.config import check_count


def main(arguments: list[str] | None = None) -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m knf_forecast.benchmark", description=__doc__)
    names = [*EXPERIMENTS, *SUITES, "diagnostics", "speed", "all", "tables"]
    parser.add_argument("name", choices=names, help="`tables` rewrites the tables in --pages")
    parser.add_argument("--data", type=Path, help="the folder that holds the data files")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the JSON results")
    parser.add_argument("--rows", nargs="+", help="run only these rows, or these sets of a suite")
    parser.add_argument("--seeds", type=int, help="seeds for every row, in place of its own number")
    parser.add_argument(
        "--validate", action="store_true", help="score on the end of the training part"
    )
    parser.add_argument("--search", action="store_true", help="search settings on validation data")
    parser.add_argument("--threads", type=int, help="torch threads; 1, or all cores for `speed`")
    parser.add_argument("--pages", type=Path, nargs="+", help="Markdown files, for `tables`")
    given = parser.parse_args(arguments)
    if given.name not in (*EXPERIMENTS, *SUITES) and (given.rows or given.validate):
        parser.error(f"--rows and --validate do not apply to {given.name}")
    if given.name not in EXPERIMENTS and given.seeds is not None:
        parser.error(f"--seeds does not apply to {given.name}")
    if given.search and (given.name not in EXPERIMENTS or given.seeds or given.validate):
        parser.error("--search takes one task, and neither --seeds nor --validate")
    if (given.name == "tables") != bool(given.pages):
        parser.error("`tables` and --pages go together")
    try:
        _run(given)
    except (FileNotFoundError, ImportError, ValueError) as error:
        sys.exit(f"error: {error}")


def _run(given: argparse.Namespace) -> None:
    if given.name == "tables":
        for page in given.pages:
            rewrite(page, given.out)
        return
    for name in ("seeds", "threads"):
        if getattr(given, name) is not None:
            check_count(f"--{name}", getattr(given, name), 1)
    options = Options(given.data, given.out, given.rows, given.seeds, given.validate)
    # The peers' budgets are in processor seconds, which several threads would spend faster.
    if given.threads or given.name != "speed":
        torch.set_num_threads(given.threads or 1)
    for name in [*EXPERIMENTS, "diagnostics"] if given.name == "all" else [given.name]:
        if name == "speed":
            tables = speed.run(options)
        elif given.search:
            tables = [run_search(name, EXPERIMENTS[name].load(given.data), given.out, given.rows)]
        elif name in SUITES:
            tables = run_suite(name, options)
        else:
            tables = [
                run_diagnostics(options) if name == "diagnostics" else run_experiment(name, options)
            ]
        for results in tables:
            print(f"\n{results.path}\n{results.table()}")


if __name__ == "__main__":
    main()
