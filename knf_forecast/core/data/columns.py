"""Remember the column names that a model was fitted on, since their order gives each its role."""

from collections.abc import Mapping, Sequence
from typing import Any

# For each argument, such as "series": the column names of every series that was given for it.
Given = Mapping[str, Sequence[Sequence[Any]]]
# For each argument whose names are checked: those names, in order.
Expected = dict[str, list[str]]


def expected_columns(given: Given) -> Expected:
    """Return the names of each argument that has several columns, if its series agree on them."""
    expected = {}
    for argument, names_by_series in given.items():
        series_agree = len({frozenset(names) for names in names_by_series}) == 1
        if series_agree and len(names_by_series[0]) > 1:
            expected[argument] = [str(name) for name in names_by_series[0]]
    return expected


def check_columns(expected: Expected, given: Given, renaming: bool = False) -> None:
    """Refuse the expected columns in another order and, unless `renaming`, any other names."""
    for argument in expected.keys() & given.keys():
        for index, columns in enumerate(given[argument]):
            names = [str(name) for name in columns]
            renamed = set(names) != set(expected[argument])
            if names == expected[argument] or (renamed and renaming):
                continue
            raise ValueError(
                f"Entry {index} of `{argument}` has the columns {names}, but the model was "
                f"fitted on {expected[argument]}, in that order."
            )
