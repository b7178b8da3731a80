"""`python -m tests.analysis.changes.chicago DIR [TRAINING]` prints what `changes` finds in
Chicago's daily boardings. DIR is the folder that `python -m knf_forecast.benchmark data` filled."""

import sys
from pathlib import Path

import pandas as pd

from knf_forecast import KNFForecaster


def main(folder, training="auto"):
    table = pd.read_csv(Path(folder) / "wide" / "chicago_transit.csv.gz", parse_dates=["time"])
    boardings = table.set_index(["id", "time"])
    before = boardings[boardings.index.get_level_values("time") < "2020"]
    forecaster = KNFForecaster(training=training, random_state=0, verbose=False)
    events = forecaster.fit(before, fh=range(1, 15)).changes(boardings)
    print(events[events["start"] >= "2020"].to_string())
    earlier = events["kind"][events["start"] < "2020"]
    rate = 1000 * len(earlier) / len(before)
    print(f"Before 2020: {rate:.0f} events in 1,000 steps, {earlier.value_counts().to_dict()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
