"""The selection rule against its formula."""

import pytest

from knf_forecast.core.training.selection import SelectionRule

RULE = SelectionRule(100)


def test_the_margin_falls_with_the_root_of_the_sample_size():
    assert [SelectionRule(n).margin for n in (4, 100)] == pytest.approx([0.03, 0.01])


@pytest.mark.parametrize(
    ("before", "after", "kept"),
    [
        (1.0, 0.995, False),
        (1.0, 0.985, True),
        (-1.0, -1.005, False),
        (-1.0, -1.02, True),
        (1.0, float("nan"), False),
    ],
)
def test_a_change_must_gain_the_margin(before, after, kept):
    assert RULE.improves(before, after) == kept
