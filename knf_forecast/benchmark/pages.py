"""Keep the tables in Markdown pages the same as the result files.

A page marks each table's place with the comments `<!-- table: NAME -->` and `<!-- end -->`. NAME is
that of a result file, or several such with commas between them, or "summary" or "headline".
"""

import re
from pathlib import Path

from knf_forecast.benchmark.results import Results, side_by_side
from knf_forecast.benchmark.summary import draw_summary, headline_table, summary_table

_TABLE = re.compile(
    r"(?P<start><!-- table: (?P<name>\S+) -->\n).*?(?P<end><!-- end -->)", re.DOTALL
)
_SUMMARIES = {"summary": summary_table, "headline": headline_table}


def rewrite_page(page: Path, folder: Path) -> list[str]:
    """Remake a page's tables, and return the names of those left as they were for lack of results.

    A page that has the summary gets its figure too, as summary.png beside it.
    """
    text, missing = fill_tables(page.read_text("utf-8"), folder)
    page.write_text(text, "utf-8")
    if "<!-- table: summary -->" in text and "summary" not in missing:
        draw_summary(folder, page.with_name("summary.png"))
    return missing


def fill_tables(text: str, folder: Path) -> tuple[str, list[str]]:
    """Return `text` with the tables that have results remade, and the names of the others."""
    missing = []

    def fill(match: re.Match[str]) -> str:
        table = _make_table(match["name"], folder)
        if table is None:
            missing.append(match["name"])
            return match[0]
        return match["start"] + table + match["end"]

    return _TABLE.sub(fill, text), missing


def _make_table(name: str, folder: Path) -> str | None:
    """Return a table as Markdown, or None if nothing in it has been run."""
    if name in _SUMMARIES:
        return _SUMMARIES[name](folder)
    files = [Results(folder, one) for one in name.split(",")]
    if not any(results.read()["rows"] for results in files):
        return None
    return files[0].table() if len(files) == 1 else side_by_side(files)
