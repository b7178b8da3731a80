"""Keep the tables in Markdown pages the same as the result files."""

import re
from pathlib import Path

from knf_forecast.benchmark.results import Results
from knf_forecast.benchmark.summary import draw_summary, headline_table, summary_table

_TABLE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_SUMMARIES = {"summary": summary_table, "headline": headline_table}


def fill_tables(text: str, folder: Path) -> str:
    """Replace what stands between each `<!-- table: NAME -->` and `<!-- end -->`."""

    def table(match: re.Match[str]) -> str:
        if match[2] in _SUMMARIES:
            return match[1] + _SUMMARIES[match[2]](folder) + match[3]
        results = Results(folder, match[2])
        if not results.path.exists():
            raise FileNotFoundError(f"{results.path} does not exist; run that benchmark first.")
        return match[1] + results.table() + match[3]

    return _TABLE.sub(table, text)


def rewrite(page: Path, folder: Path) -> None:
    """Fill a page's tables. One that has the summary gets its figure too, as summary.png."""
    page.write_text(text := fill_tables(page.read_text("utf-8"), folder), "utf-8")
    if "<!-- table: summary -->" in text:
        draw_summary(folder, page.with_name("summary.png"))
