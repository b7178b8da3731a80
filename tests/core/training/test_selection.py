"""The selection rule against its formula."""

import pytest
import torch

from knf_forecast.core.training.selection import SelectionRule

RULE = SelectionRule(100)


def test_the_margin_falls_with_the_root_of_the_sample_size():
    assert [SelectionRule(n).margin for n in (4, 100)] == pytest.approx([0.03, 0.01])


@pytest.mark.parametrize(
    ("before", "after", "burden", "kept"),
    [
        (1.0, 0.995, 1, False),
        (1.0, 0.985, 1, True),
        (1.0, 0.985, 3, False),
        (1.0, 1.005, -1, True),
        (1.0, 1.02, -1, False),
        (-1.0, -1.005, 1, False),
        (-1.0, -1.02, 1, True),
        (1.0, float("nan"), -1, False),
    ],
)
def test_a_change_must_gain_its_burden_times_the_margin(before, after, burden, kept):
    assert RULE.improves(before, after, burden) == kept


def test_each_column_gets_the_share_with_the_least_penalised_loss():
    losses = torch.tensor([[1.0, 1.0, 1.0], [0.9, 0.9, 1.1], [0.899, 0.8, 1.2]])
    assert RULE.best_shares(losses, (0, 0.5, 1)).tolist() == [0.5, 1, 0]
