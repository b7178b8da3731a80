"""The `data` command. A folder stands in for GitHub, through file:// addresses or --sources."""

import gzip
import hashlib
import inspect
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from knf_forecast.benchmark import suites, tasks
from knf_forecast.benchmark.__main__ import main
from knf_forecast.benchmark.datasets import build, sources
from knf_forecast.benchmark.datasets.hashes import canonical_csv
from knf_forecast.benchmark.datasets.index import IndexEntry, read_index
from knf_forecast.benchmark.datasets.manifest import DataSet, Source, read_manifest
from knf_forecast.benchmark.datasets.recipes import covariates, dynamics, plain, shift, tools
from tests.helpers import ROOT

DAYS = range(1, 9)
RAW = ("ds,y\n" + "".join(f"2024-01-0{day},{day}.50\n" for day in DAYS)).encode()
BUILT = ("id,time,y\n" + "".join(f"saugeen,2024-01-0{day},{day}.5\n" for day in DAYS)).encode()
COMMAND = ["data", "--out", "built"]


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def put(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)
    return Path(path)


def indexed():
    return list(read_index(Path("built/wide/index.json")))


@pytest.fixture(autouse=True)
def manifest(monkeypatch, tmp_path):
    """Two small sets, "a" and "b", whose sources lie in a folder that plays GitHub."""
    sets = {}
    for name in "ab":
        source = Source("owner/rivers", "c0ffee", f"raw data/{name}.csv", sha256(RAW), "MIT")
        protocol = IndexEntry("D", horizon=2, windows=1, season=1)
        sets[name] = DataSet(name, (source,), plain.saugeen_daily, sha256(BUILT), "Us", protocol)
        put(f"github/owner/rivers/c0ffee/raw data/{name}.csv", RAW)
    monkeypatch.setattr(build, "read_manifest", lambda: sets)
    monkeypatch.setattr(sources, "_RAW_FILES", (tmp_path / "github").as_uri())
    return sets


def test_sets_are_downloaded_built_and_listed_so_that_the_benchmark_reads_them():
    main(COMMAND)
    assert gzip.decompress(Path("built/wide/a.csv.gz").read_bytes()) == BUILT
    data = tasks.wide_set(Path("built/wide"), "b", read_index(Path("built/wide/index.json"))["b"])
    assert data.series[0][:, 0].tolist() == [day + 0.5 for day in DAYS] and data.horizon == 2


def test_a_missing_source_is_named_stops_no_other_set_and_a_rerun_resumes(capsys):
    remote = Path("github/owner/rivers/c0ffee/raw data")
    (remote / "a.csv").unlink()
    with pytest.raises(SystemExit, match=r"a: Could not download .*c0ffee/raw%20data/a.csv"):
        main(COMMAND)
    assert indexed() == ["b"]
    (remote / "b.csv").rename(remote / "a.csv")
    main(COMMAND)
    assert indexed() == ["a", "b"] and "b: already built" in capsys.readouterr().out


def test_a_source_is_downloaded_once():
    main(COMMAND)
    Path("github").rename("gone")
    Path("built/wide/a.csv.gz").unlink()
    main(COMMAND)
    assert indexed() == ["a", "b"]


def test_a_download_with_the_wrong_hash_is_refused_and_not_kept():
    put("github/owner/rivers/c0ffee/raw data/a.csv", RAW[:-5])
    with pytest.raises(SystemExit, match=f"a: .*{sha256(RAW[:-5])}.*{sha256(RAW)}"):
        main(COMMAND)
    assert indexed() == ["b"] and not list(Path("built").rglob("a.csv*"))


def test_a_table_with_the_wrong_hash_is_refused_and_not_kept(manifest):
    manifest["a"] = replace(manifest["a"], recipe=plain.saugeen_monthly)
    with pytest.raises(SystemExit, match="a: The sources are right, but the table"):
        main(COMMAND)
    assert indexed() == ["b"] and not Path("built/wide/a.csv.gz").exists()


@pytest.mark.parametrize(
    "content", [gzip.compress(BUILT + b"x"), gzip.compress(BUILT)[:-9]], ids=["longer", "cut off"]
)
def test_a_built_file_that_has_changed_is_reported_and_unlisted_but_not_overwritten(content):
    main(COMMAND)
    path = put("built/wide/a.csv.gz", content)
    with pytest.raises(SystemExit, match=r"a: .*Delete the file"):
        main([*COMMAND, "--rows", "b"])
    assert indexed() == ["b"] and path.read_bytes() == content


def test_another_compression_of_the_same_content_is_accepted():
    put("built/wide/a.csv.gz", gzip.compress(BUILT, compresslevel=1, mtime=99))
    main([*COMMAND, "--rows", "a"])
    assert indexed() == ["a"]


def test_a_local_folder_replaces_the_network_and_is_checked_too(monkeypatch):
    monkeypatch.delattr(sources, "urlopen")
    put("local/owner/rivers/raw data/a.csv", RAW)
    with pytest.raises(SystemExit, match=r"b: .*b.csv does not exist. Get it from .*c0ffee"):
        main([*COMMAND, "--sources", "local"])
    put("local/owner/rivers/raw data/b.csv", RAW + b"\n")
    with pytest.raises(SystemExit, match=r"b: .*b.csv has the SHA-256"):
        main([*COMMAND, "--sources", "local"])
    assert indexed() == ["a"]


def test_the_index_keeps_a_set_that_the_user_added():
    own = {"freq": None, "horizon": 3, "windows": 2, "season": 1, "remark": "mine"}
    index = put("built/wide/index.json", json.dumps({"own": own}).encode())
    main(COMMAND)
    assert indexed() == ["a", "b", "own"] and json.loads(index.read_text())["own"] == own


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--rows", "c"], "no set 'c'"), (["--sources", "nowhere"], "nowhere does not exist")],
)
def test_a_wrong_argument_is_refused_before_anything_is_written(flags, message):
    with pytest.raises(SystemExit, match=message):
        main([*COMMAND, *flags])
    assert not Path("built").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "is not JSON"),
        ("[1]", "must map the name"),
        ('{"a": {"freq": "D", "horizon": 1}}', r"'a' lacks .*'windows', 'season'"),
        ('{"a": {"freq": "D", "horizon": 0, "windows": 1, "season": 1}}', "'a': `horizon`"),
    ],
)
def test_a_faulty_index_is_refused_with_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read_index(put("index.json", content.encode()))


def test_the_canonical_form_ignores_dtypes_the_sign_of_zero_and_the_last_bits():
    times = pd.to_datetime(["2024-01-01 00:00", "2024-01-01 06:30", "2024-01-02 00:00"])
    table = pd.DataFrame({"time": times, "y": [0.1 + 0.2, -0.0, np.nan], "n": [1.0, 2.0, 3.0]})
    expected = b"time,y,n\n2024-01-01 00:00:00,0.3,1\n2024-01-01 06:30:00,0,2\n"
    assert canonical_csv(table) == expected + b"2024-01-02 00:00:00,,3\n"
    assert canonical_csv(table.astype({"time": "M8[s]", "n": int})) == canonical_csv(table)


def test_the_manifest_pins_every_source_covers_the_suites_and_is_documented():
    sets = read_manifest()
    page = " ".join((ROOT / "docs" / "data.md").read_text("utf-8").split())
    for name, data_set in sets.items():
        inspect.signature(data_set.recipe).bind(*data_set.sources)
        assert re.fullmatch("[0-9a-f]{64}", data_set.sha256)
        assert re.search(rf"`{name}`[^(]* \({re.escape(data_set.credit)}\)", page)
        for source in data_set.sources:
            assert re.fullmatch("[0-9a-f]{40} [0-9a-f]{64}", f"{source.commit} {source.sha256}")
            assert source.licence
    kinds = [data_set.protocol.kind for data_set in sets.values() if data_set.protocol]
    assert (len(kinds), kinds.count("shift")) == (52, 9)
    assert {"double_pendulum", "chaotic", *suites._STRESS_SETS} < set(sets)


def test_an_r_file_names_its_extra_when_that_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="`benchmark` extra"):
        tools.read_rda(Path("a.rda"))


def test_the_airline_recipe_keeps_economy_dates_iso_weeks_and_leaves_gaps():
    rows = ["1989 W52,A-B,Economy,5", "1989 W52,A-B,First,9", "1990 W02,A-B,Economy,0"]
    rows.append("1990 W33,A-B,Economy,7")
    table = shift.ansett_strike(
        put("a.csv", "\n".join(["Week,Airports,Class,Passengers", *rows]).encode())
    )
    lines = canonical_csv(table).decode().splitlines()
    assert lines[1:4] == ["A-B,1989-12-25,5", "A-B,1990-01-01,", "A-B,1990-01-08,0"]
    assert lines[-1] == "A-B,1990-08-06,"


def test_the_trail_recipe_sums_both_directions_and_drops_a_day_with_too_few_hours():
    hours = pd.date_range("2020-01-01", periods=46, freq="h").strftime("%m/%d/%Y %I:%M:%S %p")
    counts = {"Bike North": 1, "Bike South": 2, "Ped North": 3, "Ped South": 4}
    pd.DataFrame({"Date": hours, **counts}).to_csv("a.csv", index=False)
    np.testing.assert_array_equal(
        shift.trail_lockdown(Path("a.csv"))["y"], [72, np.nan, 168, np.nan]
    )


def test_the_housing_recipe_carries_covariates_forward_but_not_the_target():
    rows = "city,year,month,sales,listings,inventory\nA,2000,1,1,10,5\nA,2000,2,,,6\n"
    lines = canonical_csv(covariates.texas_housing(put("a.csv", rows.encode()))).splitlines()
    assert lines == [b"id,time,y,listings,inventory", b"A,2000-01-01,1,10,5", b"A,2000-02-01,,10,6"]


def test_the_pendulum_recipe_joins_the_pieces_in_order_and_keeps_every_20th_step():
    pieces = np.empty((3, 1), object)
    for index in range(3):
        pieces[index, 0] = np.arange(30.0 * index, 30 * index + 30) + np.arange(4)[:, None] / 10
    savemat("a.mat", {"Y_id": pieces[:2], "Y_vad": pieces[2:]})
    table = dynamics.double_pendulum(Path("a.mat"))
    assert table["omega2"].tolist() == [0.3, 20.3, 40.3, 60.3, 80.3]
