"""Build the benchmark data, run a benchmark, or copy the results into Markdown pages.

A benchmark resumes from its result file, and prints its table at the end.
"""

import argparse
import sys
from pathlib import Path

import torch

from knf_forecast.benchmark.authors import run_authors_trial
from knf_forecast.benchmark.datasets.build import build_data
from knf_forecast.benchmark.experiments import EXPERIMENTS
from knf_forecast.benchmark.pages import rewrite_page
from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.runner import Options, run_diagnostics, run_experiment
from knf_forecast.benchmark.search import run_search
from knf_forecast.benchmark.speed import run_speed
from knf_forecast.benchmark.suites import SUITES, run_suite
from knf_forecast.core.config import check_count

# Everything that `all` runs, in order.
BENCHMARKS = (*EXPERIMENTS, *SUITES, "authors", "diagnostics", "speed")
# These mean a missing or bad file, package or argument, so they are shown without a traceback.
_USER_ERRORS = (OSError, ImportError, ValueError)
# The commands that take each flag. Any other command refuses it.
_COMMANDS_OF_FLAG = {
    "rows": (*EXPERIMENTS, *SUITES, "data"),
    "validate": (*EXPERIMENTS, *SUITES),
    "seeds": tuple(EXPERIMENTS),
    "search": tuple(EXPERIMENTS),
    "models": tuple(SUITES),
    "data": (*BENCHMARKS, "all"),
    "threads": (*BENCHMARKS, "all"),
    "pages": ("tables",),
    "sources": ("data",),
}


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
    """Parse the arguments, refusing any that the chosen command would ignore."""
    parser = argparse.ArgumentParser(prog="python -m knf_forecast.benchmark", description=__doc__)
    add = parser.add_argument
    add(
        "name",
        choices=[*BENCHMARKS, "all", "data", "tables"],
        help="a benchmark or `all`; `data` builds the suites' files; `tables` rewrites --pages",
    )
    add("--data", type=Path, help="the folder that holds the data files")
    add("--out", type=Path, help="the folder of the results (default: results), or for `data`")
    add("--rows", nargs="+", help="run only these rows, or run or build only these sets")
    add("--models", nargs="+", help="run only these models of a suite")
    add("--seeds", type=int, help="seeds for every row, in place of its own number")
    add("--validate", action="store_true", help="score on the end of the training part")
    add("--search", action="store_true", help="search settings on validation data")
    add("--threads", type=int, help="torch threads; 1, or all cores for `speed`")
    add("--pages", type=Path, nargs="+", help="Markdown files, for `tables`")
    add("--sources", type=Path, help="for `data`: read OWNER/REPOSITORY/PATH here, not on GitHub")
    given = parser.parse_args(arguments)
    for flag, commands in _COMMANDS_OF_FLAG.items():
        if getattr(given, flag) is not parser.get_default(flag) and given.name not in commands:
            parser.error(f"--{flag} does not apply to {given.name}")
    if given.search and (given.seeds or given.validate):
        parser.error("--search takes neither --seeds nor --validate")
    if given.name == "tables" and not given.pages:
        parser.error("`tables` needs --pages, the Markdown files to rewrite")
    if given.name == "data" and given.out is None:
        parser.error("`data` needs --out, the folder to build the files in")
    given.out = given.out or Path("results")
    return given


def _rewrite_pages(pages: list[Path], folder: Path) -> None:
    """Fill in each page's tables, and name those that have no results yet."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder of results {folder} does not exist; see --out.")
    for page in pages:
        for name in rewrite_page(page, folder):
            print(f"{page}: the table {name} is unchanged, since {folder} has no results for it.")


def _run_benchmarks(given: argparse.Namespace) -> None:
    """Run one benchmark or all of them. Among all, one that lacks its data stops no other."""
    for flag in ("seeds", "threads"):
        if getattr(given, flag) is not None:
            check_count(f"--{flag}", getattr(given, flag), 1)
    options = Options(given.data, given.out, given.rows, given.seeds, given.validate, given.models)
    default_threads = torch.get_num_threads()
    failures = {}
    for name in BENCHMARKS if given.name == "all" else [given.name]:
        # Rival networks have budgets in processor seconds, which more threads would spend faster.
        torch.set_num_threads(given.threads or (default_threads if name == "speed" else 1))
        try:
            for results in _run_benchmark(name, options, given.search):
                print(f"\n{results.path}\n{results.table()}")
        except _USER_ERRORS as error:
            if given.name != "all":
                raise
            failures[name] = str(error)
    _exit_if_any(failures, "could not be run")


def _run_benchmark(name: str, options: Options, search: bool) -> list[Results]:
    """Run the benchmark `name`, or search its settings, and return its result files."""
    if search:
        return [run_search(name, EXPERIMENTS[name].load(options.data), options.out, options.rows)]
    if name == "speed":
        return run_speed(options)
    if name == "authors":
        return [run_authors_trial(options)]
    if name == "diagnostics":
        return [run_diagnostics(options)]
    if name in SUITES:
        return run_suite(name, options)
    return [run_experiment(name, options)]


def _exit_if_any(failures: dict[str, str], what_happened: str) -> None:
    """Exit with an error that gives each failure's name and reason, if there are any."""
    if failures:
        reasons = "".join(f"\n  {name}: {reason}" for name, reason in failures.items())
        sys.exit(f"error: {len(failures)} {what_happened}:{reasons}")


if __name__ == "__main__":
    main()
