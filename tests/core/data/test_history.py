import numpy as np
import pandas as pd
import pytest

from knf_forecast.core.data.history import GridSeries, History
from knf_forecast.tables.time_grid import TimeGrid

NAN = np.nan
MONDAY = pd.Timestamp("2024-01-01")
SIX_DAYS = tuple(86_400 * day for day in range(6))


def series_of(values, inputs=None, grid=None):
    values = np.array(values, float).reshape(len(values), -1)
    return GridSeries(values, inputs, len(values), grid or TimeGrid(len(values) - 1, 1, None))


def history_of(*series, inputs=None):
    columns = list(range(series[0].values.shape[1]))
    return History({(n,): one for n, one in enumerate(series)}, columns, inputs, ["id", "time"])


def test_observations_merge_cell_by_cell_as_combine_first_does():
    old = pd.DataFrame([[1, 10], [2, NAN], [3, 30]], dtype=float)
    new = pd.DataFrame([[-1, NAN], [NAN, 21], [NAN, NAN], [5, 50]], [-2, 1, 2, 4])
    series = series_of(old.to_numpy(), inputs=np.array([[7.0], [8], [9]]))
    steps = new.index.to_numpy() - 2
    merged = series.with_observations(steps, new.to_numpy())
    np.testing.assert_array_equal(merged.values, new.combine_first(old).reindex(range(-2, 5)))
    np.testing.assert_array_equal(merged.inputs[:, 0], [NAN, NAN, 7, 8, 9])
    assert (merged.end, merged.grid.start) == (7, 4)
    np.testing.assert_array_equal(series.values, old)


def test_a_cutoff_that_moves_back_keeps_the_later_rows():
    moved = series_of([1, 2, 3, 4]).with_observations(np.array([-2]), np.array([[2.0]]))
    assert history_of(moved).panel().records[0].values.tolist() == [[1], [2]]
    assert moved.values[:, 0].tolist() == [1, 2, 3, 4]


def test_inputs_keep_known_values_and_must_reach_the_last_step():
    series = series_of([1, 2], inputs=np.array([[7.0], [8]]))
    series = series.with_inputs(np.array([-5, 0, 1]), np.array([[1], [NAN], [9]]))
    assert series.inputs[:, 0].tolist() == [7, 8, 9]
    history = history_of(series, inputs=["price"])
    history.check_inputs(1)
    with pytest.raises(ValueError, match="series 0 up to 3"):
        history.check_inputs(2)


@pytest.mark.parametrize(("tail", "start"), [(1, 11), (2, 5), (4, 3), (5, 7), (12, 0), (19, 0)])
def test_a_tail_reaches_back_over_a_gap_in_any_column_and_its_own_length_more(tail, start):
    values = np.array([[-1, *[1] * 9, NAN, 1], [*[1] * 8, NAN, NAN, NAN, 1]]).T
    (record,) = history_of(series_of(values)).panel(tail=tail, ahead=2).records
    assert record.offset == start
    assert record.time[:, 0].tolist() == list(range(start, 14))
    assert start == 0 or record.was_negative.tolist() == [True, False]


@pytest.mark.parametrize(
    ("other", "step"),
    [(pd.offsets.BDay(), 7 / 6), (pd.offsets.Day(), 7 / 6), (pd.offsets.Hour(), 0)],
)
def test_series_share_a_calendar_if_they_differ_only_in_closed_times(other, step):
    history = history_of(
        *(series_of([1, 2], grid=TimeGrid(MONDAY, one, None)) for one in (SIX_DAYS, other))
    )
    assert history.panel().step == step
    assert history.panel([(1,)]).step == pytest.approx(step or 1 / 24)


def test_the_saved_state_is_plain_and_restores_shared_grids():
    state = history_of(series_of([1, 2]), series_of([3, 4])).to_state()
    assert list(state) == ["series", "columns", "inputs", "levels", "past_count"]
    assert state["series"][1,][1:] == (None, 2, (1, 1, None))
    first, second = History.from_state(state, TimeGrid).series.values()
    assert first.grid is second.grid
    assert second.values.tolist() == [[3], [4]]
