"""Cutting a batch down to its newest steps."""

import numpy as np
import torch

from knf_forecast.core.data.batch import Batch

NAN = np.nan


def test_the_newest_steps_keep_all_that_is_timed_aligned_and_the_rest_whole():
    time = torch.arange(8.0)[None]
    column = time.unsqueeze(-1)
    past = dict.fromkeys(["past", "past_covariates"], column[:, :5])
    ahead = dict.fromkeys(["future_covariates", "estimated"], column)
    batch = Batch(**past, **ahead, time=time, target=column[:, 5:], static=time)
    newest = vars(batch.newest(2))
    expected = dict.fromkeys(past, range(3, 5)) | dict.fromkeys([*ahead, "time"], range(3, 8))
    for name, steps in (expected | {"target": range(5, 8), "static": range(8)}).items():
        assert newest[name].ravel().tolist() == list(steps), name
    assert torch.equal(batch.newest(9).past, batch.past)


def test_a_channel_that_would_be_left_empty_keeps_its_last_value():
    channels = [[1, 2, NAN, NAN, NAN], [1, 2, 3, NAN, 5], [NAN] * 5]
    newest = Batch(torch.tensor(channels).T[None]).newest(2)
    np.testing.assert_array_equal(newest.past[0].T, [[2, NAN], [NAN, 5], [NAN, NAN]])
