"""The examples, and the code in the README and docs, run as written."""

import inspect
import re
import runpy
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from knf_forecast import KNFForecaster, KNFModel, baselines, compare, diagnose
from knf_forecast.benchmark.pages import fill_tables
from knf_forecast.core.config import Architecture
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def printed(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def figures(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_example_is_run_by_a_test():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert all(path.stem in tests for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("name", ["demo.py", "darts_backtest.py"])
def test_knf_halves_the_naive_error_in_the_darts_examples(name, capsys):
    ours, naive = figures(printed(name, capsys))
    assert ours < 0.5 * naive
    assert Path("demo.png").exists() == (name == "demo.py")


def test_the_sktime_example_scores_three_models(capsys):
    errors = figures(printed("sktime_benchmark.py", capsys))
    assert len(errors) == 3 and max(errors) < 0.03


@pytest.mark.slow
def test_knf_is_near_the_best_of_three_models_on_the_macro_data(capsys):
    errors = np.reshape(figures(printed("macro.py", capsys))[:15], (5, 3))
    assert (errors[:, 0] / errors.min(1)).mean() < 1.2


def test_the_explain_example_draws_its_pictures(capsys):
    before, faster, noisier = figures(printed("explain.py", capsys))[-3:]
    assert before < 4.5
    assert min(faster, noisier) > 6
    assert {path.name for path in Path().glob("*.png")} == {
        "components.png",
        "shift.png",
        "spectrum.png",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_its_links_exist_and_its_tables_match_the_results(page):
    text, names = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
    assert fill_tables(text, ROOT / "docs" / "results") == (text, [])


def test_the_reference_names_every_public_argument():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    callables = KNFModel.__init__, KNFForecaster.__init__, compare, diagnose
    names = {name for one in callables for name in inspect.signature(one).parameters}
    names |= {field.name for field in fields(Architecture)} | set(baselines.__all__)
    assert not [name for name in names - {"self", "kwargs"} if f"`{name}" not in text]
