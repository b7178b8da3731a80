"""Which column names a fitted model expects. Their order gives each its role."""

from collections.abc import Mapping, Sequence
from typing import Any

# Under each argument's name, such as "series": the columns of every series given for it.
Given = Mapping[str, Sequence[Sequence[Any]]]
Expected = dict[str, list[str]]


def expected_columns(given: Given) -> Expected:
    """The names of each argument that has several columns, if its series agree on them."""
    expected = {}
    for label, each in given.items():
        if len({frozenset(names) for names in each}) == 1 and len(each[0]) > 1:
            expected[label] = [str(name) for name in each[0]]
    return expected


def check_columns(expected: Expected, given: Given, renaming: bool = False) -> None:
    """Refuse the expected columns in another order and, unless `renaming`, other names."""
    for label in expected.keys() & given.keys():
        for index, columns in enumerate(given[label]):
            names = [str(name) for name in columns]
            if names != expected[label] and (not renaming or set(names) == set(expected[label])):
                raise ValueError(
                    f"Entry {index} of `{label}` has the columns {names}, but the model was "
                    f"fitted on {expected[label]}, in that order."
                )
