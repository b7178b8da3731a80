"""The detector's statistics, against their definitions."""

import numpy as np
import torch
from scipy import stats
from torch.nn.functional import pad

from knf_forecast.core.network import detector
from knf_forecast.persistence.pretrained import pretrained_detector, pretrained_network


def test_a_shift_is_the_two_sample_z_score_of_the_steps_before_and_after():
    values = np.random.default_rng(0).normal(size=4000) + (np.arange(4000) >= 1500)
    shifts = detector._shifts(torch.tensor(values).view(1, 1, -1), torch.ones(1, 1, 4000))[0, 0]
    assert abs(shifts.argmax() - 1500) <= 5
    score = stats.ttest_ind(values[1500:], values[:1500]).statistic
    np.testing.assert_allclose(shifts[1500], score, rtol=0.02)


@torch.no_grad()
def test_padding_changes_no_odds():
    past = 20 + torch.randn(3, 40, dtype=torch.float64) + 5 * (torch.arange(40) > 25)

    def odds(values):
        reading = pretrained_network().encode(values, (7, 1), torch.ones(3, 1, dtype=bool), None)
        return torch.stack(pretrained_detector()(reading))[:, :, -40:]

    torch.testing.assert_close(
        odds(pad(past, (30, 0), value=torch.nan)), odds(past), atol=0.01, rtol=0
    )
