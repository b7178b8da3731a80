"""Build the benchmark data, run a benchmark, or copy the results into Markdown pages.

A benchmark resumes from its result file, and prints its table at the end.
"""

import argparse
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch

from knf_forecast.benchmark.authors import run_authors_trial
from knf_forecast.benchmark.datasets.build import build_data
from knf_forecast.benchmark.diagnostics import run_diagnostics
from knf_forecast.benchmark.experiments import EXPERIMENTS, run_experiment
from knf_forecast.benchmark.pages import rewrite_page
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options
from knf_forecast.benchmark.search import run_search
from knf_forecast.benchmark.speed import run_speed
from knf_forecast.benchmark.suites import SUITES, run_suite

# Everything that `all` runs, in order. Each function returns its result files.
BENCHMARKS: dict[str, Callable[[Options], list[Results]]] = {
    **{name: partial(run_experiment, name) for name in EXPERIMENTS},
    **{name: partial(run_suite, name) for name in SUITES},
    "authors": run_authors_trial,
    "diagnostics": run_diagnostics,
    "speed": run_speed,
}
# These mean a missing or bad file, package or argument, so they are shown without a traceback.
_USER_ERRORS = (OSError, ImportError, ValueError)


def main(arguments: list[str] | None = None) -> None:
    """Run the command that `arguments`, or by default the command line, asks for."""
    given = _parse(arguments)
    try:
        if given.name == "data":
            _exit_if_any(build_data(given.out, given.sources, given.rows), "could not be built")
        elif given.name == "tables":
            _rewrite_pages(given.pages, given.out)
        else:
            _run_benchmarks(given)
    except _USER_ERRORS as error:
        sys.exit(f"error: {error}")


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    """Parse the arguments. Each command takes only the flags that it uses."""
    parser = argparse.ArgumentParser(prog="python -m knf_forecast.benchmark", description=__doc__)
    parser.set_defaults(search=False)
    subparsers = parser.add_subparsers(dest="name", required=True)
    running = [*BENCHMARKS, "all"]
    commands = {name: subparsers.add_parser(name) for name in (*running, "data", "tables")}

    def add(names: Iterable[str], flag: str, help: str, **options: Any) -> None:
        for name in names:
            commands[name].add_argument(flag, help=help, **options)

    scored = [*EXPERIMENTS, *SUITES]
    add(running, "--data", "the folder that holds the data files", type=Path)
    add([*running, "tables"], "--out", "the results' folder", type=Path, default=Path("results"))
    add(running, "--threads", "torch threads; 1, or all cores for `speed`", type=_count)
    add([*scored, "speed", "data"], "--rows", "only these rows or sets", nargs="+")
    add([*scored, "speed"], "--models", "only these models", nargs="+")
    rerun = "make the stored runs of --models, or of the default KNF, again and replace them"
    add([*scored, "speed", "all"], "--rerun", rerun, action="store_true")
    add(scored, "--validate", "score on the end of the training part", action="store_true")
    add(EXPERIMENTS, "--seeds", "seeds for every row, in place of its own number", type=_count)
    add(EXPERIMENTS, "--search", "search settings on validation data", action="store_true")
    add(["tables"], "--pages", "the Markdown files to rewrite", type=Path, nargs="+", required=True)
    add(["data"], "--out", "the folder to build the files in", type=Path, required=True)
    add(["data"], "--sources", "read OWNER/REPOSITORY/PATH here, not on GitHub", type=Path)
    given = parser.parse_args(arguments)
    if given.search and (given.seeds or given.validate or given.models or given.rerun):
        parser.error("--search takes none of --seeds, --validate, --models and --rerun")
    return given


def _count(text: str) -> int:
    """Parse a whole number of at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _rewrite_pages(pages: list[Path], folder: Path) -> None:
    """Fill in each page's tables, and name those that have no results yet."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder of results {folder} does not exist; see --out.")
    for page in pages:
        for name in rewrite_page(page, folder):
            print(f"{page}: the table {name} is unchanged, since {folder} has no results for it.")


def _run_benchmarks(given: argparse.Namespace) -> None:
    """Run one benchmark or all of them. Among all, one that lacks its data stops no other."""
    flags = [flag.name for flag in fields(Options) if flag.name in given]
    options = Options(**{flag: getattr(given, flag) for flag in flags})
    default_threads = torch.get_num_threads()
    failures = {}
    for name in BENCHMARKS if given.name == "all" else [given.name]:
        # Rival networks have budgets in processor seconds, which more threads would spend faster.
        torch.set_num_threads(given.threads or (default_threads if name == "speed" else 1))
        try:
            if given.search:
                task = EXPERIMENTS[name].load(options.data)
                written = [run_search(name, task, options.out, options.rows)]
            else:
                written = BENCHMARKS[name](options)
        except _USER_ERRORS as error:
            if given.name != "all":
                raise
            failures[name] = str(error)
            continue
        for results in written:
            if results.path.exists():
                print(f"\n{results.path}\n{results.table()}")
    _exit_if_any(failures, "could not be run")


def _exit_if_any(failures: dict[str, str], what_happened: str) -> None:
    """Exit with an error that gives each failure's name and reason, if there are any."""
    if failures:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in failures.items())
        sys.exit(f"error: {len(failures)} {what_happened}:{reasons}")


if __name__ == "__main__":
    main()
