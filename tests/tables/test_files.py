"""Files as people save them, against the table that they were written from."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from knf_forecast import diagnose
from knf_forecast.tables.reader import read_table
from knf_forecast.tables.roles import Hints

DAYS = pd.date_range("2024-01-10", periods=20)
TABLE = pd.MultiIndex.from_product([["#1", "007", "NA"], DAYS]).to_frame(False, ["shop", "date"])
TABLE["kg"] = np.random.default_rng(0).integers(8, 800, 60) / 8
CSV = TABLE.to_csv(index=False)
HEADER, ROWS = CSV.split("\n", 1)
GERMAN = TABLE.to_csv(
    index=False, sep=";", decimal=",", float_format="%.3f", date_format="%d.%m.%Y"
)
FILES = {
    "plain": CSV,
    "three decimals": TABLE.to_csv(index=False, float_format="%.3f"),
    "semicolons": TABLE.to_csv(index=False, sep=";", float_format="%.4f"),
    "decimal commas": GERMAN,
    "tabs": CSV.replace(",", "\t"),
    "saved index": TABLE.to_csv(),
    "rows that end in a comma": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "title and note": f"Sales, all shops\n\n{CSV}\nSource: the till\n",
    "Excel": "\ufeffsep=;\r\n" + GERMAN.replace("\n", "\r\n") + ";;\r\n",
}


def read(text, name="sales.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_table(name, Hints())


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_its_table_with_the_ids_as_typed(name):
    found = read(FILES[name])
    assert found.keys() == [("#1",), ("007",), ("NA",)]
    assert pd.concat(found.frames()).equals(TABLE.set_index("date")[["kg"]])


def test_plain_numbers_and_flags_get_their_types_and_codes_do_not():
    rows = [
        f"{code},{year},{year % 2 > 0},{year % 7 or 'NA'}"
        for code, year in zip(["1.1"] * 20 + ["1.10"] * 20, [*range(2000, 2020)] * 2, strict=True)
    ]
    found = read("\n".join(["code,year,odd,y", *rows]))
    assert found.keys() == [("1.1",), ("1.10",)] and found.roles.time == ("year",)
    assert found.values["odd"].sum() == 20 and found.values["y"].isna().sum() == 6


def test_a_path_is_no_pattern_and_no_query():
    Path("year=2024").mkdir()
    Path("year=2024/it's 1.csv").write_text("x\n1\n")
    assert read(CSV, "year=2024/it's [1].csv").describe().endswith("id 'shop'; target 'kg'.")
    with pytest.raises(FileNotFoundError):
        read_table("year=2024/*.csv", Hints())


def test_parquet_keeps_the_index_and_the_zone_and_diagnose_takes_several_paths():
    zoned = TABLE.assign(date=TABLE["date"].dt.tz_localize("Asia/Tokyo"))
    zoned.set_index(["shop", "date"]).to_parquet("sales.parquet")
    assert str(read_table(Path("sales.parquet"), Hints()).times_of(0).tz) == "Asia/Tokyo"
    Path("sales.csv").write_text(CSV)
    found = diagnose(["sales.csv", "sales.parquet"], verbose=False)
    np.testing.assert_allclose(found, pd.concat([diagnose(TABLE, verbose=False)] * 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GERMAN.replace(",", "."), "'kg' can be read in two ways"),
        (CSV + "NA,2024-01-30,1,5\n", "no header, but has a number at position 60"),
        (CSV.replace("NA", "Köln").encode("cp1252"), "sales.csv as a CSV file in UTF-8"),
        (ROWS, "no header"),
        ("", "Cannot read sales.csv"),
    ],
    ids=["points", "a cell too many", "encoding", "no header", "empty"],
)
def test_a_file_that_cannot_be_read_safely_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
