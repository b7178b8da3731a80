"""A validation set chooses the epoch that a fit keeps."""

import numpy as np
import pytest

from tests.helpers import mae, model, ts, walk, weights


@pytest.mark.usefixtures("gradients_only")
@pytest.mark.slow
def test_a_fit_keeps_little_of_what_validation_data_contradicts():
    def persistent(seed, sign):
        steps = np.random.default_rng(seed).standard_normal(400)
        for index in range(1, 400):
            steps[index] += sign * 0.9 * steps[index - 1]
        return ts(steps.cumsum())

    pretrained = weights(model(4, 2, training="none").fit(ts(walk())))
    effort = {"max_steps": 40, "batch_size": 32, "optimizer_kwargs": {"lr": 2e-3}}
    agreed, contradicted = (
        weights(model(4, 2, **effort).fit(persistent(0, -1), val_series=persistent(1, sign)))
        for sign in (-1, 1)
    )
    assert mae(contradicted, pretrained) < 0.5 * mae(agreed, pretrained)
